//! What the detector knows of one thread: the calls that it is inside, and the locks that it holds.

use std::rc::Rc;

use smallvec::SmallVec;

use super::{
    Output,
    blind_spots::Doubt,
    call::{Call, HeldLock, ThreadLabel},
    clock::Slot,
    discipline::{Guarding, UnseenHold},
};
use crate::{
    contract::MAX_CLAUSES,
    trace::{CalleeId, Guard, Tid},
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
    pub(super) description: Description,
    /// It began before a gap, and the trace only says that it is still running.
    pub(super) is_restated: bool,
}

/// What clauses say that a call does.
#[derive(Clone, Copy, Default)]
pub(super) struct Description {
    pub(super) synchronises: bool,
    pub(super) drops: bool,
    /// It does one of those, or may.
    pub(super) is_library: bool,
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
    /// Up to this place, it may have taken locks that are not in `locks`.
    pub(super) unseen_locks_until: Option<u64>,
    /// Open calls that a `sync` or `lock` clause describes.
    pub(super) described_calls: u32,
    /// Open calls that a `drop` clause describes.
    pub(super) dropping_calls: u32,
    pub(super) library_calls: u32,
    /// The locks that the trace says its next call needs.
    pub(super) guards: Vec<Guard>,
    pub(super) guardings: Vec<Guarding>,
    /// The locks that its guarded calls needed, and that it may hold from before a gap.
    pub(super) unseen_holds: Vec<UnseenHold>,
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
            unseen_locks_until: None,
            described_calls: 0,
            dropping_calls: 0,
            library_calls: 0,
            guards: Vec::new(),
            guardings: Vec::new(),
            unseen_holds: Vec::new(),
        }
    }

    pub(super) fn push(&mut self, frame: Frame) {
        self.described_calls += u32::from(frame.description.synchronises);
        self.dropping_calls += u32::from(frame.description.drops);
        self.library_calls += u32::from(frame.description.is_library);
        self.frames.push(frame);
    }

    pub(super) fn pop(&mut self) -> Option<Frame> {
        let frame = self.frames.pop()?;
        self.described_calls -= u32::from(frame.description.synchronises);
        self.dropping_calls -= u32::from(frame.description.drops);
        self.library_calls -= u32::from(frame.description.is_library);
        Some(frame)
    }

    /// Whether it is inside a call that a `sync`, `lock` or `drop` clause stands for.
    pub(super) fn is_in_library(&self) -> bool {
        self.library_calls > 0
    }

    /// Returns the lock that was forgotten to make room, if any.
    pub(super) fn hold(&mut self, lock: HeldLock) -> Option<HeldLock> {
        let forgotten = (self.locks.len() == MAX_HELD_LOCKS).then(|| {
            self.unseen_locks_until = Some(lock.since);
            self.locks.remove(0)
        });
        self.locks.push(lock);
        forgotten
    }

    pub(super) fn holds(&self, lock: &Value) -> impl DoubleEndedIterator<Item = &HeldLock> {
        self.locks.iter().filter(move |held| held.lock == *lock)
    }

    pub(super) fn let_go(&mut self, lock: &Value) -> Option<HeldLock> {
        let index = self.locks.iter().rposition(|held| held.lock == *lock)?;
        Some(self.locks.remove(index))
    }

    /// A call of `clause` is in doubt, since the thread may hold `lock` unseen.
    pub(super) fn presume_hold(&mut self, clause: usize, lock: &Value) {
        let is_same = |hold: &UnseenHold| hold.clause == clause && hold.lock == *lock;
        match self.unseen_holds.iter().position(is_same) {
            Some(index) => self.unseen_holds[index].calls += 1,
            None if self.unseen_holds.len() < MAX_HELD_LOCKS => {
                self.unseen_holds.push(UnseenHold { clause, lock: lock.clone(), calls: 1 })
            }
            None => {}
        }
    }

    /// The thread is about to release `lock`. If nobody saw it take that, it has held it all along,
    /// so the calls that were in doubt for want of it were rightly guarded.
    #[inline]
    pub(super) fn confirm_hold(&mut self, lock: &Value, output: &mut Output) {
        if !self.unseen_holds.is_empty() && self.holds(lock).next().is_none() {
            for hold in self.unseen_holds.extract_if(.., |hold| hold.lock == *lock) {
                output.blind.withdraw(hold.clause, Doubt::UnseenLock, hold.calls);
            }
        }
    }

    /// For a gap, which also clears all that was known of who took which lock.
    pub(super) fn forget_locks(&mut self, position: u64) {
        self.locks.clear();
        self.guards.clear();
        self.guardings.clear();
        self.unseen_holds.clear();
        self.unseen_locks_until = Some(position);
    }

    pub(super) fn expect_guard(&mut self, guard: Guard) {
        if self.guards.len() == MAX_CLAUSES {
            self.guards.clear();
        }
        self.guards.push(guard);
    }

    pub(super) fn break_strands(&mut self) {
        self.clauses.iter_mut().for_each(|clause| clause.strand = 0);
    }
}
