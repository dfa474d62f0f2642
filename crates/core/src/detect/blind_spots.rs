//! What the detector could not judge, kept by the clause that it concerns. Verdicts rest on this.

use std::{collections::BTreeSet, rc::Rc};

use super::Instance;
use crate::trace::CalleeId;

/// Why a call could not count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Doubt {
    /// It turned on a value that could not be read.
    Unreadable,
    /// Its entry or its return was not seen.
    Unpaired,
    /// It was made inside a call that a `sync`, `lock` or `drop` clause describes.
    Enclosed,
    /// Its thread may have held the lock since before watching began.
    UnseenLock,
    /// Another thread had dropped its object, but its value may have stood for a new one by then.
    Reborn,
    /// The call of a `within` function that it may lie in was not seen to begin.
    UnseenScope,
    /// A call at a site that was not watched may have come between it and the one before.
    Hidden,
    /// It needs a lock, and lock probes were off.
    LocksOff,
}

impl Doubt {
    const KINDS: usize = Self::LocksOff as usize + 1;
}

/// A target and a spoiler that ran at the same time, though the spoiler was not wholly inside.
pub(crate) struct Overlap {
    pub(crate) clause: usize,
    pub(crate) target: Rc<Instance>,
    pub(crate) spoiler: Rc<Instance>,
}

#[derive(Clone, Default)]
pub(crate) struct ClauseSpots {
    /// Whether any function that the clause names was seen to run.
    pub(crate) was_called: bool,
    /// Whether a function of its `within` was, and whether a target's call lay outside those.
    pub(crate) was_scope_called: bool,
    pub(crate) was_out_of_scope: bool,
    /// Indexed by [`Doubt`].
    doubts: [u64; Doubt::KINDS],
    /// The functions behind [`Doubt::Unreadable`], where they are known.
    pub(crate) unreadable: BTreeSet<CalleeId>,
    /// Whether the start or end of watching cut through a target, and through a spoiler.
    pub(crate) was_cut: [bool; 2],
    /// Overlaps that there was no prediction to judge.
    pub(crate) overlaps: u64,
    /// Questions about a thread's earlier calls that its history could no longer answer.
    pub(crate) forgotten: u64,
}

impl ClauseSpots {
    pub(crate) fn doubts(&self, kind: Doubt) -> u64 {
        self.doubts[kind as usize]
    }
}

/// Evictions from the tables that only one kind of clause uses. Evictions of clocks are not here.
#[derive(Clone, Copy, Default)]
pub(crate) struct Evicted {
    pub(crate) contracts: u64,
    pub(crate) serial: u64,
    pub(crate) lock_rules: u64,
    /// Those that lose the lives of objects, or whole threads, and so concern every clause.
    pub(crate) everything: u64,
}

#[derive(Default)]
pub(crate) struct BlindSpots {
    pub(crate) clauses: Vec<ClauseSpots>,
    /// Each clause's first overlap, until the analysis takes it.
    pub(crate) examples: Vec<Overlap>,
    /// Described calls that may have synchronised with anything, which hides predictions.
    pub(crate) unknown_order: u64,
    /// Calls that may have dropped any object.
    pub(crate) unknown_drops: u64,
    pub(crate) evicted: Evicted,
    /// The call in hand began before the probes were on. The coverage figure already accounts for
    /// such calls, so their doubts count against no clause.
    pub(super) is_at_edge: bool,
}

impl BlindSpots {
    pub(super) fn new(clause_count: usize) -> Self {
        Self { clauses: vec![ClauseSpots::default(); clause_count], ..Self::default() }
    }

    pub(super) fn doubt(&mut self, clause: usize, kind: Doubt) {
        self.clauses[clause].doubts[kind as usize] += u64::from(!self.is_at_edge);
    }

    /// Later events have shown that this many doubts of a kind were groundless.
    pub(super) fn withdraw(&mut self, clause: usize, kind: Doubt, count: u64) {
        let doubts = &mut self.clauses[clause].doubts[kind as usize];
        *doubts = doubts.saturating_sub(count);
    }

    pub(super) fn overlap(&mut self, clause: usize, target: &Rc<Instance>, spoiler: &Rc<Instance>) {
        self.clauses[clause].overlaps += 1;
        if self.clauses[clause].overlaps == 1 {
            self.examples.push(Overlap {
                clause,
                target: target.clone(),
                spoiler: spoiler.clone(),
            });
        }
    }
}
