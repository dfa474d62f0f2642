//! `guarded`: a call must hold its lock on entry, and still hold it on exit.

use std::rc::Rc;

use super::{
    Cause, Evidence, Violation,
    blind_spots::Doubt,
    call::{Binding, Call, Fit, Instance},
    callees::{Mention, Side},
    locking::Locks,
    thread::MAX_HELD_LOCKS,
    timeline::Step,
};
use crate::{
    contract::{Base, LockAddress, MAX_CLAUSES},
    trace::Guard,
    value::Value,
};

/// The state of the `guarded` clauses in one thread.
#[derive(Default)]
pub(super) struct GuardedCalls {
    /// The locks that the trace says the next call needs.
    stated: Vec<Guard>,
    /// Open calls that had their lock on entry.
    open: Vec<Need>,
    unseen_holds: Vec<UnseenHold>,
}

/// The lock that one call needs.
struct Need {
    clause: usize,
    lock: Value,
    shared: bool,
    binding: Binding,
}

/// Calls that were made without a lock that the thread may have taken unseen.
struct UnseenHold {
    clause: usize,
    lock: Value,
    calls: u64,
}

impl GuardedCalls {
    pub(super) fn state_lock(&mut self, guard: Guard) {
        if self.stated.len() == MAX_CLAUSES {
            self.stated.clear();
        }
        self.stated.push(guard);
    }

    /// The open call of this clause will not be checked on exit.
    pub(super) fn forget_call_of(&mut self, clause: usize) {
        self.open.retain(|need| need.clause != clause);
    }

    /// The call that they were stated for has begun.
    pub(super) fn clear_stated(&mut self) {
        self.stated.clear();
    }

    /// A call of `clause` is in doubt, since the thread may hold `lock` unseen.
    fn presume_hold(&mut self, clause: usize, lock: &Value) {
        let is_same = |hold: &UnseenHold| hold.clause == clause && hold.lock == *lock;
        match self.unseen_holds.iter().position(is_same) {
            Some(index) => self.unseen_holds[index].calls += 1,
            None if self.unseen_holds.len() < MAX_HELD_LOCKS => {
                self.unseen_holds.push(UnseenHold { clause, lock: lock.clone(), calls: 1 })
            }
            None => {}
        }
    }
}

/// The thread is about to release `lock`. If nobody saw it take that, it has held it all along,
/// so the calls that were in doubt for want of it were rightly guarded.
#[inline]
pub(super) fn confirm_hold(Step { thread, output, .. }: &mut Step, lock: &Value) {
    if !thread.guarded.unseen_holds.is_empty() && thread.holds(lock).next().is_none() {
        for hold in thread.guarded.unseen_holds.extract_if(.., |hold| hold.lock == *lock) {
            output.blind.withdraw(hold.clause, Doubt::UnseenLock, hold.calls);
        }
    }
}

/// Checks a call on entry. With `shared`, a read lock will do.
pub(super) fn start(
    step: &mut Step,
    locks: &Locks,
    mention: Mention,
    address: &LockAddress,
    shared: bool,
    call: &Call,
) {
    let (clause, predicts) = (mention.index, step.timeline.predicts());
    let stated =
        step.thread.guarded.stated.iter().rfind(|guard| guard.clause == mention.clause.name);
    let stated = stated.map(|guard| guard.lock.clone());
    let mut fits = mention.entry_fits(Side::Left, Some(call));
    let binding = match fits.find(|fit| !matches!(fit, Fit::No)) {
        Some(Fit::Yes(binding)) => binding,
        Some(_) => return step.output.doubt(clause, Doubt::Unreadable),
        None => return,
    };
    let lock = stated.or_else(|| derive_lock(locks, address, &binding));
    let Some(lock) = lock.filter(|lock| predicts && *lock != Value::Unreadable) else {
        let doubt = if predicts { Doubt::Unreadable } else { Doubt::LocksOff };
        return step.output.doubt(clause, doubt);
    };
    let need = Need { clause, lock, shared, binding };
    if let Some(is_held) = check_hold(step, locks, &need, call, false) {
        step.output.tally.instances[clause][0] += 1;
        step.thread.guarded.open.extend(is_held.then_some(need));
    }
}

/// Checks a call on exit. Without `call`, it did not return.
pub(super) fn finish(step: &mut Step, locks: &Locks, clause: usize, call: Option<&Call>) {
    let open = &mut step.thread.guarded.open;
    let index = open.iter().position(|need| need.clause == clause);
    if let Some((need, call)) = index.map(|index| open.remove(index)).zip(call) {
        check_hold(step, locks, &need, call, true);
    }
}

/// The lock, where it follows from the call's values and a trace does not have to state it.
fn derive_lock(locks: &Locks, lock: &LockAddress, binding: &Binding) -> Option<Value> {
    if lock.is_indirect || !lock.fields.is_empty() {
        return None;
    }
    match (&lock.base, lock.offset) {
        (&Base::Variable(variable), 0) => binding.get(variable).cloned(),
        (&Base::Variable(variable), offset) => match binding.get(variable)? {
            Value::Int(base) => Some(Value::Int(base.wrapping_add_signed(offset.into()))),
            _ => None,
        },
        (Base::Named(name), _) => Some(Value::text(name)),
        // A trace may name its locks rather than give their addresses.
        (Base::Global(name), 0) => Some(Value::text(name)).filter(|name| locks.was_taken(name)),
        (Base::Global(_), _) => None,
    }
}

/// Whether the lock is held, if that is known. Reports a violation if it is not held.
fn check_hold(
    Step { thread, output, .. }: &mut Step,
    locks: &Locks,
    Need { clause, lock, shared, binding }: &Need,
    call: &Call,
    was_released: bool,
) -> Option<bool> {
    if thread.holds(lock).any(|held| *shared || !held.shared) {
        return Some(true);
    }
    if !locks.has_seen_all_holds(thread, lock, *shared) {
        output.doubt(*clause, Doubt::UnseenLock);
        if !output.blind.is_at_edge {
            thread.guarded.presume_hold(*clause, lock);
        }
        output.blind.clauses[*clause].was_cut[0] = true;
        return None;
    }
    output.violations.push(Violation {
        clause: *clause,
        evidence: Evidence::Observed,
        target: Rc::new(Instance::of(Rc::new(call.clone()), binding.clone())),
        cause: Cause::Unguarded { lock: lock.clone(), was_released },
    });
    Some(false)
}
