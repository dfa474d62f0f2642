//! The event source for native code. It is the only crate that talks to the kernel's eBPF.
//!
//! [`Monitor`] implements [`EventSource`](contractmon_core::source::EventSource). For each process:
//!
//! 1. `process` reads which files it has mapped.
//! 2. [`plan`] decides from those files and the contracts which probes it needs, and where.
//! 3. `probes` and `links` place them, and take them out whenever the budget says so.
//! 4. The programs of `contract-ebpf` write a record to one ring buffer at each hit.
//! 5. `translate` turns the records into the events of a trace.
//!
//! The first two steps take long for a large program, so `background` does them on other threads.
//! [`launch`] holds a new program still until its probes are in, and [`doctor`] tries what the host
//! can do.
#![allow(
    unsafe_code,
    reason = "system calls that no dependency wraps; each use says why it is sound"
)]
#![warn(missing_docs)]

mod arch;
mod background;
mod backstops;
mod baseline;
mod calibrate;
pub mod doctor;
mod host;
mod inherited;
mod kernel;
pub mod launch;
mod links;
mod monitor;
mod multi;
#[cfg(test)]
mod object_tests;
pub mod plan;
mod probes;
mod process;
pub mod procfs;
mod record;
pub mod signals;

mod translate;
mod watched;

pub use baseline::{count_hits, with_empty_probes};
pub use calibrate::Costs;
pub use contractmon_core::{
    budget::Budget,
    source::{Notice, Sink, SourceError as ProbeError, WatchId, WatchSpec},
};
pub use kernel::{OBJECT, Settings};
pub use monitor::{Monitor, ProcessTree};
pub use process::modules_of;
pub use procfs::pending_signals;

/// An error of the kernel's, with all its causes, which aya keeps out of its own messages.
fn kernel_error(error: impl std::error::Error + Send + Sync + 'static) -> ProbeError {
    ProbeError::Kernel(format!("{:#}", anyhow::Error::new(error)))
}
