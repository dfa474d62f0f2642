//! The whole contract language, its packs, `lint` and noise. Most of these tests load eBPF.
#![allow(clippy::unwrap_used, reason = "a helper that fails should fail its test")]

#[path = "../support/mod.rs"]
mod support;

mod automatic;
mod conditions;
mod discipline;
mod fields;
mod libc;
mod libc_files;
mod library_packs;
mod lifetimes;
mod lint;
mod misreadings;
mod noise;
mod packs;
mod reference;
mod scene;
mod scopes;
mod script;
mod sqlite_pack;
mod synchronisation;
mod traces;
mod waiters;
