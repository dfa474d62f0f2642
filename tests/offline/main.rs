//! End-to-end tests that need no privileges and no tool but gcc.
#![allow(clippy::unwrap_used, reason = "a helper that fails should fail its test")]

#[path = "../support/mod.rs"]
mod support;

mod contracts;
mod daemon;
mod display;
mod findings;
mod large_traces;
mod links;
mod misreadings;
mod refusals;
mod released;
mod replay;
mod stored;
