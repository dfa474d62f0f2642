//! `check` and `infer`, on programs that the tests compile.
#![allow(clippy::unwrap_used, reason = "a helper that fails should fail its test")]

#[path = "../support/mod.rs"]
mod support;

mod benchmarks;
mod command;
mod conditions;
mod harness;
mod indirect;
mod infer;
mod java;
mod libraries;
mod live_programs;
mod programs;
mod ranking;
mod scopes;
mod verdicts;
