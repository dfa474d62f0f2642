//! Events to violations. No I/O, and nothing of eBPF: a live run and its replay meet here.
//!
//! Whatever is in doubt may lose a violation and is counted. It never adds one.
//!
//! A [`Detector`] takes one process's events. Each private module explains its own part:
//!
//! | Modules | Part |
//! |---|---|
//! | `detector`, `thread`, `frames` | Keep the threads, and pair entries with exits to make [`Call`]s. |
//! | `timeline`, `clock`, `causality` | What all clauses share: above all, what happens before what. |
//! | `clauses` | Hands each call to the kinds of clause below, each of which has its own state. |
//! | `contract_clauses`, `atomicity` | `contract`. `matcher` finds [`Instance`]s, and `discarding` pairs them. |
//! | `scopes` | `within`, which bounds a `contract` clause's targets. |
//! | `serial`, `guarded`, `invariant` | The other clauses that can be violated. |
//! | `handoff`, `callbacks`, `locking`, `lifetimes` | `sync`, `lock` and `drop`, which describe the program. |
//! | `gaps`, `horizon`, `blind_spots` | What happens when events are missing, and what could not be judged. |

mod atomicity;
pub(crate) mod blind_spots;
mod call;
mod callbacks;
mod callees;
mod causality;
mod clauses;
mod clock;
mod contract_clauses;
mod detector;
mod discarding;
mod frames;
mod gaps;
mod guarded;
mod handoff;
mod history;
mod horizon;
mod invariant;
mod lifetimes;
mod locking;
mod matcher;
mod nested;
mod provisional;
mod runs;
mod scopes;
mod serial;
mod table;
mod thread;
mod timeline;

#[cfg(test)]
mod tests;

use std::{collections::BTreeSet, rc::Rc};

pub use call::{Binding, Call, HeldLock, Instance, ThreadLabel};
pub use callees::Callees;
pub use detector::Detector;

use self::{blind_spots::Doubt, callees::Callee};
use crate::{
    trace::{CalleeId, SiteId},
    value::Value,
};

/// Stronger evidence compares greater.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum Evidence {
    /// Nothing seen would have stopped the spoiler.
    Predicted,
    /// The spoiler ran inside the target.
    Observed,
}

impl Evidence {
    /// Weakest first.
    pub const ALL: [Self; 2] = [Self::Predicted, Self::Observed];

    /// As reports and metrics spell it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Predicted => "predicted",
            Self::Observed => "observed",
        }
    }
}

/// A side of a `contract` clause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The sequence of calls that the clause protects.
    Target,
    /// The sequence that must not run inside a target.
    Spoiler,
}

/// One breach of one clause.
#[derive(Debug)]
pub struct Violation {
    /// An index into [`Contracts::clauses`](crate::contract::Contracts::clauses).
    pub clause: usize,
    /// Whether it happened, or only could have.
    pub evidence: Evidence,
    /// For an invariant, the last call that showed the object.
    pub target: Rc<Instance>,
    /// What went wrong.
    pub cause: Cause,
}

/// What made a [`Violation`].
#[derive(Debug)]
pub enum Cause {
    /// For `serial`, the other call.
    Spoiler(Rc<Instance>),
    /// With `was_released`, the lock was held on entry but not on exit.
    Unguarded {
        /// The lock that a `guarded` call needed.
        lock: Value,
        /// Whether it had the lock on entry.
        was_released: bool,
    },
    /// An invariant was false when its lock was released.
    Broken(Box<Breakage>),
}

/// The release of a lock with an invariant broken.
#[derive(Debug)]
pub struct Breakage {
    /// The thread that released it.
    pub thread: Rc<ThreadLabel>,
    /// The hold that ended.
    pub held: HeldLock,
    /// Where it was released.
    pub site: Option<SiteId>,
    /// The release's place in the trace.
    pub position: u64,
    /// One for each of the invariant's fields.
    pub values: Vec<i128>,
}

impl Violation {
    /// The other side, for the kinds of clause that have one.
    pub fn spoiler(&self) -> Option<&Instance> {
        if let Cause::Spoiler(spoiler) = &self.cause { Some(spoiler) } else { None }
    }
}

/// What a detector looks for, and how much it may keep.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Whether to report violations that could have happened, besides those that did.
    pub predict: bool,
    /// For all tables together. Up to four times this is used for hundreds of threads, whose clocks
    /// are longer.
    pub state_bytes: usize,
    /// Threads alive at once. One more makes the detector start afresh.
    pub max_threads: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self { predict: true, state_bytes: 8 << 20, max_threads: 2048 }
    }
}

/// Counts of what detectors have seen.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    /// For each clause, indexed by [`Role`]; see [`Rule::counted`](crate::contract::Rule::counted).
    pub instances: Vec<[u64; 2]>,
    /// Entries dropped from bounded tables.
    pub evictions: u64,
    /// Calls that could not count: a value was unreadable, or an entry or exit was not seen.
    pub doubts: u64,
    /// Those with a call that turned on an unreadable value.
    pub unreadable: BTreeSet<CalleeId>,
}

/// What detectors produce. Several can share one.
pub struct Output {
    /// Those found since the caller last took them.
    pub violations: Vec<Violation>,
    /// The counts so far.
    pub tally: Tally,
    pub(crate) blind: blind_spots::BlindSpots,
}

impl Output {
    /// An empty one, for contracts with so many clauses.
    pub fn new(clause_count: usize) -> Self {
        Self {
            violations: Vec::new(),
            blind: blind_spots::BlindSpots::new(clause_count),
            tally: Tally { instances: vec![[0; 2]; clause_count], ..Tally::default() },
        }
    }

    /// Counts a call that only one clause could not use.
    fn doubt(&mut self, clause: usize, kind: Doubt) {
        self.tally.doubts += 1;
        self.blind.doubt(clause, kind);
    }

    /// Counts an exit that has no entry, against every clause that names its function.
    fn doubt_unpaired(&mut self, callee: &Callee) {
        self.tally.doubts += 1;
        callee.clauses().for_each(|clause| self.blind.doubt(clause, Doubt::Unpaired));
    }

    /// Counts a described call that may have synchronised with anything.
    fn doubt_order(&mut self) {
        self.tally.doubts += 1;
        self.blind.unknown_order += u64::from(!self.blind.is_at_edge);
    }
}
