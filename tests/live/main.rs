//! Tests that load real eBPF and watch real programs. They need root, and never skip.
#![allow(clippy::unwrap_used, reason = "a helper that fails should fail its test")]

#[path = "../support/mod.rs"]
mod support;

mod aliases;
mod arguments;
mod benchmarks;
mod budget;
mod commands;
mod debug_files;
mod dismissing;
mod display;
mod findings;
mod following;
mod forms;
mod harmless;
mod launching;
mod libraries;
mod overlay;
mod real_software;
mod runtimes;
mod soak;
mod stacks;
mod strikes;
mod symbols;
mod synchronisation;
mod tasks;
mod tutorial;
mod verdicts;
mod watching;
