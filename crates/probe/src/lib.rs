//! Load, attach, drain, budget: the only module that talks to the kernel.
#![allow(
    unsafe_code,
    reason = "system calls that no dependency wraps; each use says why it is sound"
)]

mod backstops;
mod baseline;
mod budget;
mod calibrate;
pub mod doctor;
mod host;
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
mod record;
pub mod signals;
mod target;
mod translate;

use std::{io, path::PathBuf, sync::Arc};

pub use baseline::{count_hits, with_empty_probes};
pub use budget::Budget;
pub use calibrate::Costs;
pub use kernel::{OBJECT, Settings};
pub use monitor::{Monitor, ProcessTree};
pub use process::{modules_of, pending_signals};

use contractmon_core::{contract::Contracts, detect::Evidence, trace::Event};
use contractmon_elf::BinaryError;

use crate::plan::{Note, PlanError, Unresolved};

/// A set of contracts, and the processes that are watched for them. Its events form one trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct WatchId(u64);

#[derive(Clone)]
pub struct WatchSpec {
    pub contracts: Arc<Contracts>,
    /// `None` picks the strongest that each program allows.
    pub evidence: Option<Evidence>,
    /// For each process.
    pub budget: Budget,
    pub debug_directories: Vec<PathBuf>,
    /// Watch the children of watched processes too, and let names be missing from those that may
    /// only be launchers.
    pub follows_children: bool,
}

pub trait Sink {
    fn event(&mut self, watch: WatchId, event: Event);
    fn notice(&mut self, watch: WatchId, pid: u32, notice: Notice);
    /// The process has joined the watch as a descendant of a selected one. Its notices come after.
    fn followed(&mut self, _watch: WatchId, _pid: u32) {}
}

#[derive(Debug)]
pub enum Notice {
    /// Probes are live. It comes again when an `exec` or a `dlopen` changes them.
    Attached {
        program: String,
        probes: usize,
        predicts: bool,
    },
    /// These names resolve to nothing yet. The process stays watched, since they may.
    Waiting(Unresolved),
    /// Every name has resolved.
    Resolved,
    Note(Note),
    /// The budget has changed how much is watched.
    Regime(&'static str),
    /// The process is no longer watched, and runs on unharmed.
    Failed(ProbeError),
    Exited,
}

#[derive(Debug, thiserror::Error)]
pub enum ProbeError {
    #[error("missing privileges: {0}")]
    Privileges(String),
    #[error("this kernel cannot run the probes: {0}; `contractmon doctor` says more")]
    Kernel(String),
    #[error("there is no process {0}")]
    NoProcess(u32),
    #[error("process {pid}: cannot {action}: {cause}")]
    Process { pid: u32, action: String, cause: io::Error },
    #[error("process {pid} is refused: {reason}")]
    Refused { pid: u32, reason: String },
    #[error(transparent)]
    Unresolved(#[from] Unresolved),
    #[error(transparent)]
    Plan(#[from] PlanError),
    #[error(transparent)]
    Binary(#[from] BinaryError),
}

impl ProbeError {
    /// With all its causes, which aya keeps out of its own messages.
    fn kernel(error: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self::Kernel(format!("{:#}", anyhow::Error::new(error)))
    }
}
