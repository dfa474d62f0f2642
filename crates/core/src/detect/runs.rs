//! Where the [`matcher`](super::matcher)s of all patterns keep their partial matches.

use std::rc::Rc;

use smallvec::SmallVec;

use super::{
    Role,
    call::{Instance, Key},
    history::History,
    table::{Table, Weigh},
};

const MAX_RUNS_PER_KEY: usize = 256;

/// A sequence of calls that matches a pattern so far.
#[derive(Clone)]
pub(super) struct Run {
    /// Of its last call, in the automaton.
    pub(super) position: usize,
    pub(super) instance: Rc<Instance>,
}

#[derive(Default)]
pub(super) struct Bucket(pub(super) SmallVec<[Run; 1]>);

impl Weigh for Bucket {
    fn weight(&self) -> usize {
        self.0.iter().map(|run| run.instance.bytes()).sum()
    }
}

/// The partial matches of all patterns.
#[derive(Default)]
pub(super) struct Partials {
    runs: Table<Key, Bucket>,
    history: History,
    /// Runs dropped since the last trim because too many were alike.
    evictions: u64,
    /// The call in hand ended a run, since it may have been on a new object with the run's value.
    pub(super) may_be_reborn: bool,
}

impl Weigh for Partials {
    fn weight(&self) -> usize {
        self.runs.bytes() + self.history.weight()
    }
}

impl Partials {
    /// The pattern of each partial match.
    pub(super) fn patterns(&self) -> impl Iterator<Item = PatternId> {
        self.runs.keys().map(|key| PatternId::unpack(key.index >> 32))
    }

    pub(super) fn remove_clauses(&mut self, is_meant: &[bool]) {
        let is_meant = |key: &Key| is_meant[PatternId::unpack(key.index >> 32).clause];
        self.runs.remove_where(is_meant);
        self.history.remove_where(is_meant);
    }

    #[inline]
    pub(super) fn take(&mut self, key: &Key) -> Option<Bucket> {
        self.runs.remove(key)
    }

    /// Files runs under a key that has none, since they were [taken](Self::take).
    #[inline]
    pub(super) fn put_back(&mut self, key: Key, bucket: Bucket) {
        debug_assert!(self.runs.peek(&key).is_none(), "the new runs would be lost");
        self.runs.entry(key, || bucket);
    }

    /// Adds a run, in place of those with the same values that its last call has broken.
    pub(super) fn file(&mut self, key: Key, run: Run) {
        self.runs.charge(run.instance.bytes());
        let bucket = &mut self.runs.entry(key, Bucket::default).0;
        let now = run.instance.last().position();
        bucket.retain(|old| {
            old.instance.last().position() == now || old.instance.binding != run.instance.binding
        });
        if bucket.len() == MAX_RUNS_PER_KEY {
            bucket.remove(0);
            self.evictions += 1;
        }
        bucket.push(run);
    }

    pub(super) fn count_eviction(&mut self) {
        self.evictions += 1;
    }

    pub(super) fn history(&mut self) -> &mut History {
        &mut self.history
    }

    /// Returns the number of evictions.
    #[inline]
    pub(super) fn trim(&mut self, runs_budget: usize, history_budget: usize) -> u64 {
        self.runs.trim(runs_budget, drop)
            + self.history.trim(history_budget)
            + std::mem::take(&mut self.evictions)
    }
}

/// One side of one `contract` clause.
#[derive(Clone, Copy)]
pub(super) struct PatternId {
    pub(super) clause: usize,
    pub(super) role: Role,
}

impl PatternId {
    pub(super) fn pack(self) -> u64 {
        2 * self.clause as u64 + self.role as u64
    }

    pub(super) fn unpack(packed: u64) -> Self {
        let role = if packed & 1 == 0 { Role::Target } else { Role::Spoiler };
        Self { clause: (packed / 2) as usize, role }
    }
}
