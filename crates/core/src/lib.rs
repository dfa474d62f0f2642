//! contractmon without any event source: contracts, traces, the detector and reports.
//!
//! Data flows one way through the modules:
//!
//! 1. [`contract`] compiles the text of contracts into clauses and automata.
//! 2. A [`source::EventSource`], kept within its [`budget`], or a recording read by [`trace`], gives a stream of [`trace::Event`]s.
//! 3. [`detect`] turns one process's events into violations.
//! 4. [`report`] folds violations into findings, gives each clause a verdict, and shows them.
//!
//! [`analysis::Analysis`] joins the last two steps for one watch, and is where a client starts.
//! Nothing here opens a file or knows of eBPF, ELF or any runtime, so a live run and its replay
//! give the same result.
#![warn(missing_docs)]

pub mod analysis;
pub mod budget;
pub mod contract;
pub mod detect;
pub mod report;
pub mod source;
pub mod text;
pub mod trace;
pub mod value;
