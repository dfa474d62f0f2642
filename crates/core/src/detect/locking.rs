//! Taking and releasing locks: those in the trace, and those that `lock` clauses describe.
//!
//! Inside a call that a `sync` or `lock` clause describes, a critical section adds no order, since
//! the clause stands for it. One that reaches outside the call, at either end, still does.

use smallvec::SmallVec;

use super::{
    Output,
    call::{Binding, Call, Fit, HeldLock},
    callees::RuleUse,
    causality::Channel,
    clock::Slot,
    state::State,
    thread::Thread,
};
use crate::{
    contract::{Clause, LockKey},
    trace::SiteId,
    value::Value,
};

/// The locks that one call has taken or released so far: several clauses may say the same.
pub(super) type Handled = SmallVec<[Value; 1]>;

fn identity(lock: &LockKey, binding: &Binding) -> Value {
    match lock {
        LockKey::Variable(variable) => binding.get(*variable).cloned().unwrap_or_default(),
        LockKey::Variables(set) => {
            let values: Vec<_> = binding.values(*set).map(Value::to_string).collect();
            Value::text(format!("({})", values.join(", ")))
        }
        LockKey::Named(name) => Value::text(name),
    }
}

impl State {
    pub(super) fn acquire(
        &mut self,
        thread: &mut Thread,
        slot: Slot,
        (lock, shared): (Value, bool),
        site: Option<SiteId>,
    ) {
        if let Some(discipline) = &mut self.discipline {
            discipline.witness(&lock, shared, thread.label.tid, self.position);
        }
        let is_deferred = thread.described_calls > 0;
        let held = HeldLock { lock: lock.clone(), shared, site, since: self.position, is_deferred };
        let forgotten = thread.hold(held);
        if self.predict {
            if let Some(held) = forgotten.filter(|held| held.is_deferred) {
                self.causality.acquire(slot, Channel::Lock(held.lock), held.shared);
            }
            if !is_deferred {
                self.causality.acquire(slot, Channel::Lock(lock), shared);
            }
        }
    }

    pub(super) fn release(&mut self, thread: &mut Thread, slot: Slot, lock: Value, shared: bool) {
        let is_internal = thread.let_go(&lock).is_some_and(|held| held.is_deferred);
        if self.predict && !is_internal {
            self.causality.release(slot, Channel::Lock(lock), shared);
        }
    }

    /// The outermost described call is over, so the locks still held were not its own business.
    pub(super) fn acquire_deferred(&mut self, thread: &mut Thread, slot: Slot) {
        for held in &mut thread.locks {
            if std::mem::take(&mut held.is_deferred) && self.predict {
                self.causality.acquire(slot, Channel::Lock(held.lock.clone()), held.shared);
            }
        }
    }

    /// The thread may have released anything.
    pub(super) fn release_unknown(&mut self, slot: Slot, output: &mut Output) {
        if self.predict {
            output.doubt_order();
            let now = self.causality.seal(slot);
            self.causality.publish_everywhere(&now);
        }
    }

    /// The thread may have acquired anything.
    pub(super) fn acquire_unknown(&mut self, slot: Slot, output: &mut Output) {
        if self.predict {
            output.doubt_order();
            self.causality.catch_up(slot);
        }
    }

    /// At the entry of a call that may release a described lock.
    pub(super) fn start_unlocking(
        &mut self,
        (thread, slot): (&mut Thread, Slot),
        (clause, key): (&Clause, &LockKey),
        uses: &RuleUse,
        (call, handled): (Option<&Call>, &mut Handled),
        output: &mut Output,
    ) {
        for pattern in uses.patterns(clause, 1) {
            match call.map_or(Fit::Unknown, |call| Binding::fit_entry(pattern, call, clause)) {
                Fit::Yes(binding) => {
                    output.tally.instances[uses.clause][1] += 1;
                    let lock = identity(key, &binding);
                    if !handled.contains(&lock) {
                        handled.push(lock.clone());
                        // One function often releases both kinds of hold.
                        let shared =
                            thread.holds(&lock).next_back().is_some_and(|held| held.shared);
                        thread.confirm_hold(&lock, output);
                        self.release(thread, slot, lock, shared);
                    }
                }
                Fit::No => {}
                Fit::Unknown => {
                    // Which hold has ended is unknown, so none can be taken for internal.
                    self.acquire_deferred(thread, slot);
                    self.release_unknown(slot, output);
                }
            }
        }
    }

    /// At the end of a call that may have taken a described lock.
    pub(super) fn finish_locking(
        &mut self,
        (thread, slot): (&mut Thread, Slot),
        (clause, key, shared): (&Clause, &LockKey, bool),
        uses: &RuleUse,
        (call, handled): (Option<&Call>, &mut Handled),
        output: &mut Output,
    ) {
        for pattern in uses.patterns(clause, 0) {
            match call
                .map_or(Fit::Unknown, |call| Binding::fit(pattern, call, clause.variables.len()))
            {
                Fit::Yes(binding) => {
                    output.tally.instances[uses.clause][0] += 1;
                    let lock = identity(key, &binding);
                    if !handled.contains(&lock) {
                        handled.push(lock.clone());
                        self.acquire(thread, slot, (lock, shared), call.and_then(|call| call.site));
                    }
                }
                Fit::No => {}
                Fit::Unknown => {
                    thread.unseen_locks_until = Some(self.position);
                    self.acquire_unknown(slot, output);
                }
            }
        }
    }
}
