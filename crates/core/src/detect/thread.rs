//! What the detector knows of one thread: the calls that it is inside, and the locks that it holds.

use std::rc::Rc;

use smallvec::SmallVec;

use super::{
    call::{Call, HeldLock, ThreadLabel},
    callbacks::OpenHandoff,
    clock::Slot,
    guarded::GuardedCalls,
    scopes::Scope,
    table::Weigh,
};
use crate::{
    trace::{CalleeId, Tid},
    value::Value,
};

/// More than this, and releases are going unseen.
pub(super) const MAX_HELD_LOCKS: usize = 32;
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

/// Whether a thread's next call of a clause may continue an instance.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Sequel {
    #[default]
    Impossible,
    Possible,
    /// It might have, but a hidden call may have come in between.
    InDoubt,
}

#[derive(Clone, Copy, Default)]
pub(super) struct ClauseState {
    /// Open calls that the clause names. Only the outermost counts.
    pub(super) depth: u32,
    /// Doubt cuts a thread's calls into segments, and an instance lies within one. Partial matches
    /// are filed under the segment's number, so a new number forgets them all. 0 until first needed.
    pub(super) segment: u64,
    pub(super) scope: Scope,
    pub(super) sequel: Sequel,
}

impl ClauseState {
    /// Returns whether the call is outermost.
    pub(super) fn enter(&mut self) -> bool {
        self.depth += 1;
        self.depth == 1
    }

    /// Returns whether the call was outermost.
    pub(super) fn leave(&mut self) -> bool {
        debug_assert!(self.depth > 0, "every frame was counted when it was pushed");
        self.depth -= 1;
        self.depth == 0
    }
}

pub(super) struct Thread {
    pub(super) label: Rc<ThreadLabel>,
    /// `None` until its first event since the last gap.
    pub(super) slot: Option<Slot>,
    /// It has had no event since lock probes went on, and may have synchronised unseen.
    pub(super) is_behind: bool,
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
    described_calls: u32,
    /// Open calls that a `drop` clause describes.
    dropping_calls: u32,
    /// Open calls that are, or may be, of either kind.
    library_calls: u32,
    pub(super) guarded: GuardedCalls,
    pub(super) handoffs: Vec<OpenHandoff>,
}

impl Weigh for Thread {
    fn weight(&self) -> usize {
        let frames = self.frames.iter().chain(&self.stale_frames);
        let calls = frames.filter_map(|frame| frame.call.as_ref()).map(|call| {
            size_of::<Call>()
                + size_of_val(&call.arguments[..])
                + size_of_val(&call.locks[..])
                + call.text_bytes
        });
        let locks = self.locks.iter().map(|held| size_of::<HeldLock>() + held.lock.heap_bytes());
        (self.frames.capacity() + self.stale_frames.capacity()) * size_of::<Frame>()
            + size_of_val(&self.clauses[..])
            + self.label.name.as_ref().map_or(0, String::len)
            + calls.chain(locks).sum::<usize>()
    }
}

impl Thread {
    pub(super) fn new(tid: Tid, clause_count: usize) -> Self {
        Self {
            label: Rc::new(ThreadLabel { tid, name: None }),
            slot: None,
            is_behind: false,
            frames: Vec::new(),
            untracked_frames: 0,
            stale_frames: Vec::new(),
            clauses: smallvec::smallvec![ClauseState::default(); clause_count],
            locks: SmallVec::new(),
            unseen_locks_until: None,
            described_calls: 0,
            dropping_calls: 0,
            library_calls: 0,
            guarded: GuardedCalls::default(),
            handoffs: Vec::new(),
        }
    }

    /// For its end. It keeps its slot and its name, since it may have another event after all.
    pub(super) fn reset(&mut self, position: u64) {
        *self = Self {
            slot: self.slot,
            label: self.label.clone(),
            unseen_locks_until: Some(position),
            ..Self::new(self.label.tid, self.clauses.len())
        };
    }

    /// For a gap that may have hidden the exits of its open calls.
    pub(super) fn make_frames_stale(&mut self) {
        self.stale_frames.append(&mut self.frames);
        self.stale_frames.truncate(MAX_FRAMES);
        self.clauses.fill(ClauseState::default());
        (self.untracked_frames, self.library_calls) = (0, 0);
        (self.described_calls, self.dropping_calls) = (0, 0);
    }

    /// Whether it is inside a call that some clause checks. A scope alone is not one.
    pub(super) fn is_in_checked_call(&self) -> bool {
        self.clauses.iter().any(|clause| clause.depth > 0)
    }

    /// Whether it is inside a call that a `sync` or `lock` clause describes.
    pub(super) fn is_in_described_call(&self) -> bool {
        self.described_calls > 0
    }

    /// Whether it is inside a call that a `drop` clause describes.
    pub(super) fn is_dropping(&self) -> bool {
        self.dropping_calls > 0
    }

    pub(super) fn push(&mut self, frame: Frame) {
        debug_assert!(self.frames.len() < MAX_FRAMES, "deeper calls are only counted");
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

    /// For a gap, which also clears all that was known of who took which lock.
    pub(super) fn forget_locks(&mut self, position: u64) {
        self.locks.clear();
        self.handoffs.clear();
        self.guarded = GuardedCalls::default();
        self.unseen_locks_until = Some(position);
    }

    /// It may have made a call that the clause names, unseen.
    pub(super) fn allow_for_hidden_call(&mut self, clause: usize) {
        let own = &mut self.clauses[clause];
        // Inside another of the clause's calls, that one would not have counted.
        if own.depth == 0 {
            own.segment = 0;
            if own.sequel == Sequel::Possible {
                own.sequel = Sequel::InDoubt;
            }
        }
    }

    /// Its calls so far will be in no instance with those that follow.
    pub(super) fn start_new_segments(&mut self) {
        self.clauses.iter_mut().for_each(|clause| clause.segment = 0);
    }
}
