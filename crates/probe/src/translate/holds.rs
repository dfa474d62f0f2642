//! Tells when a thread may hold a lock that it was not seen to take, so that a `guarded` call is
//! in doubt and not a violation.
//!
//! There are two ways. Opaque code has locks of its own. And a layered lock can be taken with no
//! sign but a brief hold of the plain mutex inside it, which has the same address: by the inline
//! code of `try_lock_for`, or by a call that began before a gap. Such a brief hold would also seem
//! to prove that no other thread has held the lock since before the gap.

use contractmon_core::{
    trace::{CalleeId, Op},
    value::Value,
};
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::Callee;
use crate::plan::{Plan, Primitive, Role};

/// With more locks than this to remember, every call without its lock is in doubt until a gap.
const MAX_LOCKS: usize = 1 << 16;
const MAX_HELD: usize = 64;

#[derive(Default)]
struct Thread {
    is_newborn: bool,
    /// It has released a plain mutex, so any layered call from before the gap is over.
    has_unlocked: bool,
    held: SmallVec<[u64; 4]>,
}

/// A thread's try at a lock.
#[derive(PartialEq, Eq, Hash)]
struct Attempt {
    tid: u32,
    lock: u64,
}

/// What has been seen since the last gap.
#[derive(Default)]
struct Seen {
    threads: FxHashMap<u32, Thread>,
    /// Locks that probes can see, since some thread was seen to take them.
    visible: FxHashSet<u64>,
    layered: FxHashSet<u64>,
    /// Locks that were held as plain mutexes across a guarded call, and so are not layered.
    plain: FxHashSet<u64>,
    /// Locks whose plain mutex some thread may have held only to get at a layered lock.
    touched: FxHashSet<u64>,
    /// Layered locks that may have been taken inline.
    tried: FxHashSet<Attempt>,
}

/// What is known of a process's locks, if it has a clause that needs them.
#[derive(Default)]
pub(super) struct Holds {
    is_active: bool,
    has_layered_locks: bool,
    has_inline_locking: bool,
    /// Functions that a `lock` or `sync` clause describes, whose arguments may be locks.
    described: FxHashSet<CalleeId>,
    seen: Seen,
    has_overflowed: bool,
}

impl Holds {
    /// Takes over a new plan, and keeps what is known of the threads.
    pub(super) fn set_plan(&mut self, plan: &Plan, callees: &[Callee]) {
        let is_layered = |role: &Role| matches!(role, Role::Primitive(Primitive::Layered(_)));
        self.has_layered_locks = plan.probes.iter().any(|probe| is_layered(&probe.role));
        self.has_inline_locking = plan.has_inline_locking;
        self.is_active = !plan.memory.callees.is_empty()
            && (self.has_layered_locks || !plan.opaque.code.is_empty());
        self.described = callees.iter().filter(|own| own.may_wait).map(|own| own.id).collect();
    }

    /// At a gap. `first_thread` is the only thread, if the program is just starting.
    pub(super) fn forget(&mut self, first_thread: Option<u32>) {
        (self.seen, self.has_overflowed) = (Seen::default(), false);
        first_thread.into_iter().for_each(|tid| self.note_birth(tid));
    }

    #[inline]
    pub(super) fn is_active(&self) -> bool {
        self.is_active
    }

    fn note_birth(&mut self, tid: u32) {
        self.seen.threads.insert(tid, Thread { is_newborn: true, ..Thread::default() });
    }

    /// The thread is taking a plain mutex, outside any layered call that is known.
    pub(super) fn note_plain_lock(&mut self, tid: u32, lock: u64) {
        let seen = &mut self.seen;
        if !self.is_active || !self.has_layered_locks || seen.plain.contains(&lock) {
            return;
        }
        let thread = seen.threads.entry(tid).or_default();
        if self.has_inline_locking {
            seen.tried.insert(Attempt { tid, lock });
            seen.touched.insert(lock);
        } else if thread.is_newborn || thread.has_unlocked {
            seen.touched.remove(&lock);
        } else {
            seen.touched.insert(lock);
        }
    }

    pub(super) fn note_plain_unlock(&mut self, tid: u32) {
        if self.is_active {
            self.seen.threads.entry(tid).or_default().has_unlocked = true;
        }
    }

    /// The thread is calling a layered lock's function. `ends_hold` if it will not hold it after.
    pub(super) fn note_layered_call(&mut self, tid: u32, lock: u64, ends_hold: bool) {
        if self.is_active {
            self.seen.layered.insert(lock);
            self.seen.plain.remove(&lock);
            if ends_hold {
                self.seen.tried.remove(&Attempt { tid, lock });
            }
        }
    }

    pub(super) fn is_layered(&self, lock: u64) -> bool {
        self.is_active && self.seen.layered.contains(&lock)
    }

    /// Follows an event, and blanks the lock of a guard that cannot be judged.
    pub(super) fn review(&mut self, tid: u32, op: &mut Op, may_run_opaque_code: bool) {
        let seen = &mut self.seen;
        match op {
            &mut Op::Acquire { lock: Value::Int(lock), .. } => {
                seen.visible.insert(lock);
                let held = &mut seen.threads.entry(tid).or_default().held;
                held.extend((held.len() < MAX_HELD).then_some(lock));
            }
            &mut Op::Release { lock: Value::Int(lock), .. } => {
                let held = &mut seen.threads.entry(tid).or_default().held;
                if let Some(index) = held.iter().rposition(|&own| own == lock) {
                    held.remove(index);
                }
            }
            Op::Enter { callee, arguments, .. } if self.described.contains(callee) => {
                seen.visible.extend(arguments.iter().filter_map(|argument| match argument {
                    Value::Int(address) => Some(address),
                    _ => None,
                }));
            }
            Op::Guard(guard) => {
                if let Value::Int(lock) = guard.lock
                    && self.may_hold_unseen(tid, lock, may_run_opaque_code)
                {
                    guard.lock = Value::Unreadable;
                }
            }
            Op::Fork { child } => self.note_birth(*child as u32),
            Op::End => drop(seen.threads.remove(&tid)),
            _ => {}
        }
        let Seen { visible, layered, tried, touched, .. } = &mut self.seen;
        if visible.len() + layered.len() + tried.len() + touched.len() > MAX_LOCKS {
            self.has_overflowed = true;
            self.seen = Seen { threads: std::mem::take(&mut self.seen.threads), ..Seen::default() };
        }
    }

    fn may_hold_unseen(&mut self, tid: u32, lock: u64, may_run_opaque_code: bool) -> bool {
        let seen = &mut self.seen;
        let thread = seen.threads.entry(tid).or_default();
        if thread.held.contains(&lock) {
            if !self.has_overflowed && !seen.layered.contains(&lock) {
                seen.plain.insert(lock);
            }
            return false;
        }
        let may_be_layered = seen.tried.contains(&Attempt { tid, lock })
            || !thread.is_newborn && seen.touched.contains(&lock);
        self.has_overflowed
            || may_run_opaque_code && !seen.visible.contains(&lock)
            || may_be_layered && !seen.plain.contains(&lock)
    }
}
