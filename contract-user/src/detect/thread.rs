//! What the detector knows of one thread: the calls that it is inside, and the locks that it holds.

use std::rc::Rc;

use smallvec::SmallVec;

use super::{
    call::{Call, HeldLock, ThreadLabel},
    clock::Slot,
};
use crate::{
    trace::{CalleeId, Tid},
    value::Value,
};

/// More than this, and releases are going unseen.
const MAX_HELD_LOCKS: usize = 32;
pub(super) const MAX_FRAMES: usize = 1024;

pub(super) struct Frame {
    pub(super) callee: CalleeId,
    pub(super) position: u64,
    /// Complete but for its end. `None` if the call is known to be running, but cannot count.
    pub(super) call: Option<Rc<Call>>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct ClauseState {
    /// Open calls that the clause names. Only the outermost counts.
    pub(super) depth: u32,
    /// Partial matches are filed under this, so a new one forgets them all. 0 until first needed.
    pub(super) strand: u64,
}

pub(super) struct Thread {
    pub(super) label: Rc<ThreadLabel>,
    /// `None` until its first event since the last gap.
    pub(super) slot: Option<Slot>,
    pub(super) frames: Vec<Frame>,
    /// Calls nested too deep to keep.
    pub(super) untracked_frames: u64,
    /// Calls that were open at a gap, and so may or may not have ended.
    pub(super) stale_frames: Vec<Frame>,
    pub(super) clauses: SmallVec<[ClauseState; 2]>,
    pub(super) locks: SmallVec<[HeldLock; 1]>,
}

impl Thread {
    pub(super) fn new(tid: Tid, clause_count: usize) -> Self {
        Self {
            label: Rc::new(ThreadLabel { tid, name: None }),
            slot: None,
            frames: Vec::new(),
            untracked_frames: 0,
            stale_frames: Vec::new(),
            clauses: smallvec::smallvec![ClauseState::default(); clause_count],
            locks: SmallVec::new(),
        }
    }

    pub(super) fn hold(&mut self, lock: HeldLock) {
        if self.locks.len() == MAX_HELD_LOCKS {
            self.locks.remove(0);
        }
        self.locks.push(lock);
    }

    pub(super) fn let_go(&mut self, lock: &Value) {
        if let Some(index) = self.locks.iter().rposition(|held| held.lock == *lock) {
            self.locks.remove(index);
        }
    }

    pub(super) fn break_strands(&mut self) {
        self.clauses.iter_mut().for_each(|clause| clause.strand = 0);
    }
}
