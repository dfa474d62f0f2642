//! The events of a run, and their JSON Lines form.

mod read;
mod write;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

pub use read::{Reader, TraceError};
pub use write::Writer;

use crate::value::Value;

pub const FORMAT: &str = "contractmon-trace";
pub const VERSION: u64 = 1;

pub type Tid = u64;
/// A function of the program, as declared by [`Event::Callee`]. Ids count up from 0.
pub type CalleeId = u32;
/// A place that calls are made from, as declared by [`Event::Site`].
pub type SiteId = u32;
/// Sites beyond this many are not told apart.
pub const MAX_SITES: usize = 1 << 15;
pub type Arguments = SmallVec<[Value; 2]>;

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    Thread(Tid, Op),
    Gap(Gap),
    /// The events that follow belong to this process. A trace starts in process 0.
    Process(u32),
    /// The current process has ended, or has replaced its program.
    ProcessEnd,
    Callee(CalleeId, String),
    Site(SiteId, Box<Location>),
    Unchecked(Box<Unchecked>),
}

/// The event source knows that it cannot check a clause in full, so the clause cannot be clean.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Unchecked {
    /// The clause's name; `None` stands for every clause.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub clause: Option<String>,
    /// Why, and what the user can do about it.
    pub reason: String,
    /// The clause's violations in the current process could be false from here on, so none counts.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub withholds: bool,
}

impl Unchecked {
    /// Why a lock clause cannot be checked in a process that has no lock probes.
    pub const LOCKS_OFF: &str = "it needs lock probes, and they were off; use `--evidence predicted`, with a budget that fits them";
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Gap {
    /// Events known to be missing.
    pub lost: u64,
    /// Whether synchronisation is recorded from here on. Without it nothing can be predicted.
    pub locks: bool,
    /// Whether each thread's first call after the gap is preceded by the calls that it is inside.
    pub stacks: bool,
}

impl Default for Gap {
    fn default() -> Self {
        Self { lost: 0, locks: true, stacks: false }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Op {
    Enter {
        callee: CalleeId,
        arguments: Arguments,
        site: Option<SiteId>,
    },
    Exit {
        callee: CalleeId,
        result: Value,
    },
    /// The call is over, but was not seen to return.
    Unwind {
        callee: CalleeId,
    },
    Acquire {
        lock: Value,
        shared: bool,
        site: Option<SiteId>,
    },
    Release {
        lock: Value,
        shared: bool,
    },
    /// Happens before every later `Wait` on the key: a futex wake, a semaphore post and the like.
    Signal {
        key: Value,
    },
    Wait {
        key: Value,
    },
    /// The thread may have synchronised unseen, so it now comes after everything so far.
    CatchUp {
        /// It may also hold locks that it was not seen to take.
        locks: bool,
    },
    Fork {
        child: Tid,
    },
    Join {
        child: Tid,
    },
    End,
    /// The thread may go on with unrelated work, so its calls so far join none that follow.
    Switch,
    Name(String),
    Guard(Box<Guard>),
    Snapshot(Box<Snapshot>),
}

/// The lock that a `guarded` clause wants for the thread's next call, where only the program's
/// symbols, debug information or memory can tell.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Guard {
    pub clause: String,
    #[serde(default)]
    pub lock: Value,
}

/// The fields that an invariant reads, just before the thread releases the object's lock.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    pub clause: String,
    pub object: Value,
    pub lock: Value,
    /// By their spelling without the object: `stats.count`, or `i32+8`.
    pub fields: BTreeMap<String, i128>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub site: Option<SiteId>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Location {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<u32>,
    /// The function that the place is in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub function: Option<String>,
    /// Such as `shop+0x11a9`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
}

/// `file:line`, without directories; or what is known, if there is no debug information.
impl std::fmt::Display for Location {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let address = self.address.as_deref().unwrap_or("an unknown place");
        match (&self.file, self.line, &self.function) {
            (Some(file), Some(line), _) => {
                write!(out, "{}:{line}", file.rsplit('/').next().unwrap_or(file))
            }
            (_, _, Some(function)) => write!(out, "{function} ({address})"),
            _ => out.write_str(address),
        }
    }
}
