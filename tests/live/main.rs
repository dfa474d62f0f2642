//! Tests that load real eBPF and watch real programs. They need root, and never skip.
#![allow(clippy::unwrap_used, reason = "a helper that fails should fail its test")]

#[path = "../support/mod.rs"]
mod support;

mod benchmarks;
mod budget;
mod commands;
mod following;
mod harmless;
mod real_software;
mod soak;
mod symbols;
mod synchronisation;
mod watching;
