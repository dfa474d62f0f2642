//! Why a process cannot be watched.

use std::io;

use super::Unresolved;
use crate::contract::ContractError;

/// Why an event source cannot start, or cannot watch a process.
#[derive(Debug, thiserror::Error)]
pub enum SourceError {
    /// It says which are missing, and what for.
    #[error("missing privileges: {0}")]
    Privileges(String),
    /// The host lacks something that the source needs.
    #[error("this kernel cannot run the probes: {0}; `contractmon doctor` says more")]
    Kernel(String),
    /// It never existed, or has ended.
    #[error("there is no process {0}")]
    NoProcess(u32),
    /// A step failed for this process alone.
    #[error("process {pid}: cannot {action}: {cause}")]
    Process {
        /// The process.
        pid: u32,
        /// What was tried, as a verb phrase.
        action: String,
        /// What the system said.
        cause: io::Error,
    },
    /// Watching could harm the process, or give wrong results.
    #[error("process {pid} is refused: {reason}")]
    Refused {
        /// The process.
        pid: u32,
        /// Why, and what to do instead.
        reason: String,
    },
    /// The program lacks functions that the contracts name.
    #[error(transparent)]
    Unresolved(#[from] Unresolved),
    /// The contracts do not fit the program.
    #[error(transparent)]
    Plan(#[from] PlanError),
    /// One of the program's files cannot be read.
    #[error(transparent)]
    Binary(#[from] FileError),
}

/// Why a program cannot be watched for some contracts, judged from its files alone.
#[derive(Clone, Debug, thiserror::Error)]
pub enum PlanError {
    /// It says why.
    #[error("{0}")]
    Refused(String),
    /// A clause asks for what the program cannot give.
    #[error(transparent)]
    Contract(#[from] ContractError),
    /// One of its files is damaged.
    #[error(transparent)]
    Binary(#[from] FileError),
}

/// A program's file cannot be read.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{path}: {reason}")]
pub struct FileError {
    /// As the program knows it.
    pub path: String,
    /// What is wrong with it.
    pub reason: String,
}
