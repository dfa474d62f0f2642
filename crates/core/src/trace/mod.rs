//! The events of a run, and their JSON Lines form.

mod read;
mod stack;
mod write;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

pub use read::{Reader, TraceError};
pub use stack::Frame;
pub use write::Writer;

use crate::value::Value;

/// The `format` in a trace's header line.
pub const FORMAT: &str = "contractmon-trace";
/// The `version` in a trace's header line.
pub const VERSION: u64 = 1;

/// A thread, or a task that is treated as one.
pub type Tid = u64;
/// A function of the program, as declared by [`Event::Callee`]. Ids count up from 0.
pub type CalleeId = u32;
/// A place that calls are made from, as declared by [`Event::Site`].
pub type SiteId = u32;
/// Sites beyond this many are not told apart.
pub const MAX_SITES: usize = 1 << 15;
/// A call's arguments, in order. Those that are missing at the end are unreadable.
pub type Arguments = SmallVec<[Value; 2]>;

/// One line of a trace.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// Something that a thread of the current process did.
    Thread(Tid, Op),
    /// Events of the current process are missing here.
    Gap(Gap),
    /// The events that follow belong to this process. A trace starts in process 0.
    Process(u32),
    /// The current process has ended, or has replaced its program.
    ProcessEnd,
    /// Declares the function with the next id, by its name.
    Callee(CalleeId, String),
    /// Declares where a site is.
    Site(SiteId, Box<Location>),
    /// Declares the callers of every call from a site, innermost first. A place that is reached by
    /// several ways has a site for each.
    Stack(SiteId, Box<[Frame]>),
    /// The event source cannot check a clause in full.
    Unchecked(Box<Unchecked>),
    /// Says what is seen of the current process from here on, in place of all that was said before.
    Watching(Box<Watching>),
}

/// How many of a function's calls are seen. More compares greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sight {
    /// None.
    Nothing,
    /// Those that are made at some places in the code, which are seldom run.
    ColdSites,
    /// All.
    Whole,
}

/// What an event source is leaving out to keep within its budget. A change is a gap only for the
/// clauses that depend on the functions that it concerns.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Watching {
    /// The functions of which no call is seen.
    pub unseen: Vec<CalleeId>,
    /// Those of which only some calls are. [`Op::MayHaveCalled`] marks where the others may be.
    pub at_cold_sites: Vec<CalleeId>,
    /// Whether synchronisation is recorded.
    pub locks: bool,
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
    /// Why a clause was not checked though others were: no process had its functions.
    pub const SKIPPED: &str = "it was skipped, since the program does not have its functions; if it should, install its debug symbols, or see that their library is loaded";

    /// Why a lock clause cannot be checked in a process that has no lock probes.
    pub const LOCKS_OFF: &str = "it needs lock probes, and they were off; use `--evidence predicted`, with a budget that fits them";
}

/// A stretch of a run that was not seen. Nothing before it is compared with anything after it.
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

/// What a thread did.
#[derive(Clone, Debug, PartialEq)]
pub enum Op {
    /// It called a function.
    Enter {
        /// The function.
        callee: CalleeId,
        /// What it was called with.
        arguments: Arguments,
        /// Where the call was made from, if that is known.
        site: Option<SiteId>,
    },
    /// Its innermost open call of a function returned.
    Exit {
        /// The function.
        callee: CalleeId,
        /// What it returned.
        result: Value,
    },
    /// The call is over, but was not seen to return.
    Unwind {
        /// The function.
        callee: CalleeId,
    },
    /// It has got a lock.
    Acquire {
        /// The lock's address or name.
        lock: Value,
        /// Whether it is held only for reading.
        shared: bool,
        /// Where it was taken, if that is known.
        site: Option<SiteId>,
    },
    /// It is about to release a lock.
    Release {
        /// The lock's address or name.
        lock: Value,
        /// Whether it was held only for reading.
        shared: bool,
    },
    /// Happens before every later `Wait` on the key: a futex wake, a semaphore post and the like.
    Signal {
        /// What it is sent through, such as a futex's address.
        key: Value,
    },
    /// Happens after every earlier `Signal` on the key.
    Wait {
        /// What it was received through.
        key: Value,
    },
    /// The thread may have synchronised unseen, so it now comes after everything so far.
    CatchUp {
        /// It may also hold locks that it was not seen to take.
        locks: bool,
    },
    /// It started a thread.
    Fork {
        /// The new thread.
        child: Tid,
    },
    /// It has waited for a thread to end.
    Join {
        /// The thread that ended.
        child: Tid,
    },
    /// It ended.
    End,
    /// The thread may go on with unrelated work, so its calls so far join none that follow.
    Switch,
    /// It may have made calls of this function that were not seen, since its last call of any clause
    /// that names the function.
    MayHaveCalled {
        /// A function that is seen only at its cold sites.
        callee: CalleeId,
    },
    /// It has this name from here on.
    Name(String),
    /// Its next call needs a lock.
    Guard(Box<Guard>),
    /// It is about to release the lock of an object that has an invariant.
    Snapshot(Box<Snapshot>),
}

/// The lock that a `guarded` clause wants for the thread's next call, where only the program's
/// symbols, debug information or memory can tell.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Guard {
    /// The clause's name.
    pub clause: String,
    /// The lock's address, or unreadable.
    #[serde(default)]
    pub lock: Value,
}

/// The fields that an invariant reads, just before the thread releases the object's lock.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    /// The clause's name.
    pub clause: String,
    /// The object's address.
    pub object: Value,
    /// The address of the object's lock.
    pub lock: Value,
    /// By their spelling without the object: `stats.count`, or `i32+8`.
    pub fields: BTreeMap<String, i128>,
    /// Where the lock is released, if that is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub site: Option<SiteId>,
}

/// Where a site is, as far as that is known.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Location {
    /// The path of the source file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    /// Counting from 1.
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
