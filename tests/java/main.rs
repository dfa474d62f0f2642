//! `run`, `attach` and `serve` on real JVMs.
#![allow(clippy::unwrap_used, reason = "a helper that fails should fail its test")]

#[path = "../support/mod.rs"]
mod support;

mod attaching;
mod clauses;
mod harmless;
mod jvm;
mod real_software;
