//! Checks contracts on a program that is not running, on all of its paths, and proposes new ones.
//!
//! A *front end* reads one kind of file and implements the `Program` trait, in `program`; `elf` and
//! `java` are the two. It lifts the program to a `graph` of calls whose arguments are symbolic `term`s,
//! and gives each function of the runtime its `role`. The rest of the crate is the engine, which
//! knows of no file format or processor:
//!
//! 1. `points_to`, `callbacks`, `locks` and `threads` gather the facts of the whole program.
//! 2. For each clause, `frames` copies the functions that lead to its calls, once for each set of
//!    arguments and held locks.
//! 3. `sequences` finds the targets and spoilers in those frames, and `atomicity` asks `rivals`
//!    for a pair that nothing keeps apart. `serial` and `guarded` check the clauses of those names.
//!    `dismissal` says which calls a `suppress` line covers, and `ranking` which findings come last.
//! 4. `verdicts` says what is left in doubt, and `describe` fills in the types of [`report`].
//!
//! `infer` proposes clauses from the same facts, and from the `behaviour` of functions.
//!
//! `engine` runs these steps. [`report`] is plain data and its output forms, and needs none of them.
#![warn(missing_docs)]

mod atomicity;
mod behaviour;
mod callbacks;
mod conditions;
mod coverage;
mod describe;
mod dismissal;
mod elf;
mod engine;
mod frames;
mod graph;
mod guarded;
mod handshakes;
mod infer;
mod java;
mod locks;
mod names;
mod order;
mod points_to;
mod program;
mod progress;
mod ranking;
pub mod report;
mod rivals;
mod role;
mod sequences;
mod serial;
mod term;
#[cfg(test)]
mod tests;
mod threads;
mod unify;
mod verdicts;

use self::engine::Facts;
pub use self::java::api::*;
pub use self::{
    elf::{CheckError, check, infer},
    engine::Options,
    report::Scope,
};
