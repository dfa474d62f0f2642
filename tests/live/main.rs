//! Tests that load real eBPF and watch real programs. They need root, and never skip.
#![allow(clippy::unwrap_used, reason = "a helper that fails should fail its test")]

#[path = "../support/mod.rs"]
mod support;

mod benchmarks;
mod commands;
mod watching;
