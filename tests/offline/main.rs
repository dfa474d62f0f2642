//! End-to-end tests that need no privileges and no other tools.

#[path = "../support/mod.rs"]
mod support;

mod contracts;
mod replay;
