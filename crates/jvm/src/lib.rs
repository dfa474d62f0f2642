//! The event source for Java code. It needs no eBPF.
//!
//! [`JvmMonitor`] implements [`EventSource`](contractmon_core::source::EventSource). For each JVM:
//!
//! 1. `process` finds out whether it can be attached to without harm.
//! 2. `plan` says which calls and values are wanted.
//! 3. `handover` gives it the plan and the agent, whose Java source is in `agent/`. `launch` does
//!    the same for a JVM that has yet to start.
//! 4. The agent rewrites call sites, and writes a `record` to the `ring` at each call.
//! 5. `translate` turns the records into the events of a trace.
//!
//! `watched` ties those together for one JVM, and its `governor` keeps the cost within the budget.
#![warn(missing_docs)]

mod governor;
mod handover;
mod jars;
mod launch;
mod monitor;
mod plan;
mod process;
mod record;
mod ring;
mod translate;
mod watched;

pub use jars::{AGENT_JAR, find_asm};
pub use launch::is_launcher;
pub use monitor::{JvmMonitor, Settings};
pub use process::is_jvm;
