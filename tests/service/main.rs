//! Tests of the daemon and its package, against the real things. They need root, and never skip.
#![allow(clippy::unwrap_used, reason = "a helper that fails should fail its test")]

#[path = "../support/mod.rs"]
mod support;

mod benchmarks;
mod capabilities;
mod configuration;
mod container;
mod harness;
mod http;
mod installation;
mod monitoring;
mod page;
mod recorder;
mod reloading;
mod selecting;
mod watching;
