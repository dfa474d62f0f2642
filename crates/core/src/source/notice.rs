//! What an event source tells the user, beside the events themselves.

use super::SourceError;
use crate::contract::ContractError;

/// News of one process.
#[derive(Debug)]
pub enum Notice {
    /// Probes are live. It comes again when an `exec` or a `dlopen` changes them.
    Attached {
        /// The program's file name.
        program: String,
        /// How many probes are in.
        probes: usize,
        /// Whether its synchronisation is watched too.
        predicts: bool,
    },
    /// These names resolve to nothing yet. The process stays watched, since they may.
    Waiting(Unresolved),
    /// Every name has resolved.
    Resolved,
    /// Something that the user should know of how it is watched.
    Note(Note),
    /// The budget has changed how much is watched.
    Regime(&'static str),
    /// The process is no longer watched, and runs on unharmed.
    Failed(SourceError),
    /// The process has ended.
    Exited,
}

/// A sentence for the user.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Note {
    /// Nothing is wrong.
    Info(String),
    /// Some calls will be missed.
    Warning(String),
}

/// Names that resolve to nothing, and whether they may yet.
#[derive(Clone, Debug)]
pub struct Unresolved {
    /// One for each name, up to a limit.
    pub errors: Vec<ContractError>,
    /// Each is in a `library` that the process has not loaded, but can.
    pub awaits_library: bool,
    /// The program calls `dlopen` itself, or looks like a launcher for another.
    pub may_come_later: bool,
}

impl std::error::Error for Unresolved {}

impl std::fmt::Display for Unresolved {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.errors.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n"))
    }
}
