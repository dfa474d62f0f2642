//! The seam between contractmon and whatever sees a running program's calls.
//!
//! `run`, `attach` and the daemon hold an [`EventSource`], and know nothing else of how events are
//! got. A source gives each watch's events, in order, to a [`Sink`], along with [`Notice`]s for the
//! user. The [`Catalog`] numbers the functions and call sites that those events refer to.

mod catalog;
mod error;
mod notice;

use std::{
    ffi::OsString,
    io,
    path::{Path, PathBuf},
    pin::Pin,
    process::Command,
    sync::Arc,
};

pub use catalog::{Catalog, Output};
pub use error::{FileError, PlanError, SourceError};
pub use notice::{Note, Notice, Unresolved};

pub use crate::detect::Evidence;
use crate::{
    budget::{Budget, Probing, Spending},
    contract::Contracts,
    trace::{Event, Unchecked},
};

/// Sees the calls of running processes, for any number of watches.
///
/// It works on the caller's thread: call [`step`](Self::step) whenever [`wait`](Self::wait) returns.
/// Every source must keep three promises. A watched process runs on unharmed, however the source
/// ends. Events that were missed are marked by a gap. And a clause that cannot be checked in full
/// gets an [`Event::Unchecked`].
pub trait EventSource {
    /// Starts a watch that has no process yet. With `follows_descendants`, attaching to a process
    /// takes in its descendants too, both those that exist and those that come.
    fn add_watch(&mut self, spec: WatchSpec, follows_descendants: bool) -> WatchId;

    /// Hands over the watch's last events, lets go of its processes, and returns its overall shares.
    fn remove_watch(&mut self, watch: WatchId, sink: &mut dyn Sink) -> Probing;

    /// Starts to watch a running process. Success, or a later failure, comes as a [`Notice`].
    fn attach(&mut self, watch: WatchId, pid: u32, sink: &mut dyn Sink) -> Result<(), SourceError>;

    /// The arguments that `program` needs before its own, for [`launch`](Self::launch) to watch it.
    fn launch_arguments(&mut self, _watch: WatchId, _program: &Path) -> io::Result<Vec<OsString>> {
        Ok(Vec::new())
    }

    /// Starts a program, watched from its first instruction, and returns its process id. The caller
    /// must also call [`step`](Self::step) on each SIGCHLD.
    fn launch(&mut self, watch: WatchId, command: Command) -> io::Result<u32>;

    /// Stops watching these processes, once their last events are handed over.
    fn release(&mut self, pids: &[u32], sink: &mut dyn Sink);

    /// Says whether `spec` could be attached to a process, without touching the process. The events
    /// of the watches go on meanwhile.
    fn rehearse(
        &mut self,
        spec: &WatchSpec,
        pid: u32,
        sink: &mut dyn Sink,
    ) -> Result<(), SourceError>;

    /// Finishes when there is work for [`step`](Self::step). It is safe to cancel.
    fn wait(&self) -> Pin<Box<dyn Future<Output = ()> + '_>>;

    /// Hands over the events that are waiting, and keeps each process within its budget.
    fn step(&mut self, sink: &mut dyn Sink);

    /// While it is paused, the processes pay nothing and are not seen. The caller may then stop.
    fn set_paused(&mut self, is_paused: bool, sink: &mut dyn Sink);

    /// How the watch stands now.
    fn status(&self, watch: WatchId) -> WatchStatus;

    /// Each clause's coverage and cost, and the dearest functions, if the source measures those.
    fn spending(&self, _watch: WatchId, _period: Period) -> Spending {
        Spending::default()
    }
}

/// The time that a figure is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Period {
    /// Or thereabouts: earlier time fades.
    LastMinute,
    /// Since the watch was added.
    WholeWatch,
}

/// Takes what an [`EventSource`] produces.
pub trait Sink {
    /// The next event of the watch's trace.
    fn event(&mut self, watch: WatchId, event: Event);
    /// News of one of the watch's processes.
    fn notice(&mut self, watch: WatchId, pid: u32, notice: Notice);
    /// The process has joined the watch as a descendant of a selected one. Its notices come after.
    fn followed(&mut self, _watch: WatchId, _pid: u32) {}
}

/// Names a watch: a set of contracts, and the processes that are watched for them. Its events form
/// one trace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct WatchId(u64);

impl WatchId {
    /// Moves on to an id that this counter has not given before, and returns it.
    pub fn advance(&mut self) -> Self {
        self.0 += 1;
        *self
    }
}

/// What to watch for, and at what cost.
#[derive(Clone)]
pub struct WatchSpec {
    /// The clauses to check.
    pub contracts: Arc<Contracts>,
    /// `None` picks the strongest that each program allows.
    pub evidence: Option<Evidence>,
    /// For each process.
    pub budget: Budget,
    /// Where to look first for separate debug files.
    pub debug_directories: Vec<PathBuf>,
    /// Watch what a launched program starts too, and let names be missing from the processes that
    /// may only be launchers.
    pub follows_children: bool,
}

/// How a watch stands.
#[derive(Clone, Debug, Default)]
pub struct WatchStatus {
    /// The processes that are watched now.
    pub pids: Vec<u32>,
    /// Some process is left that has, or may come to have, the contracts' functions.
    pub has_work: bool,
    /// The shares of about the last minute.
    pub probing: Probing,
    /// The clauses that no process has been watched for so far.
    pub never_watched: Vec<Unchecked>,
    /// Set once the launched program has ended: its status, or 128 plus the signal that ended it.
    pub exit_status: Option<u8>,
}
