//! Taking and releasing locks: those in the trace, and those that `lock` clauses describe.
//!
//! Inside a call that a `sync` or `lock` clause describes, a critical section adds no order, since
//! the clause stands for it. One that reaches outside the call, at either end, still does.
//!
//! After a gap a thread may hold locks that nobody saw it take, recursively too, so even seeing it
//! release one proves nothing. Seeing another thread take that lock does, once this one is known
//! to have stopped waiting for it.

use smallvec::SmallVec;

use super::{
    call::{Binding, Call, Fit, HeldLock},
    callees::{Mention, Side},
    causality::Channel,
    guarded,
    table::{Table, Weigh},
    thread::Thread,
    timeline::Step,
};
use crate::{
    contract::{Contracts, LockKey},
    trace::{SiteId, Tid},
    value::Value,
};

/// The locks that one call has taken or released so far: several clauses may say the same.
pub(super) type Handled = SmallVec<[Value; 1]>;

#[derive(Clone, Copy)]
struct Taking {
    tid: Tid,
    position: u64,
}

/// The last two threads to take a lock. The latest is first.
#[derive(Default)]
struct LastTwo([Option<Taking>; 2]);

impl LastTwo {
    fn add(&mut self, taking: Taking) {
        if self.0[0].is_some_and(|last| last.tid != taking.tid) {
            self.0[1] = self.0[0];
        }
        self.0[0] = Some(taking);
    }

    fn has_other(&self, own: Tid, after: u64) -> bool {
        self.0.iter().flatten().any(|taking| taking.tid != own && taking.position > after)
    }
}

#[derive(Default)]
struct Takers {
    exclusive: LastTwo,
    any: LastTwo,
}

impl Weigh for Takers {
    fn weight(&self) -> usize {
        0
    }
}

/// Who last took each lock. The locks that a thread holds now are in its [`Thread`].
pub(super) struct Locks {
    /// `None` unless a `guarded` or `invariant` clause needs it, which spares each acquire a lookup.
    takers: Option<Table<Value, Takers>>,
}

impl Weigh for Locks {
    fn weight(&self) -> usize {
        self.takers.as_ref().map_or(0, Table::bytes)
    }
}

impl Locks {
    pub(super) fn new(contracts: &Contracts) -> Self {
        let is_needed = contracts.clauses.iter().any(|clause| clause.rule.needs_locks());
        Self { takers: is_needed.then(Table::default) }
    }

    pub(super) fn forget(&mut self) {
        self.takers = self.takers.take().map(|_| Table::default());
    }

    pub(super) fn notes_takers(&self) -> bool {
        self.takers.is_some()
    }

    fn takers_of(&self, lock: &Value) -> Option<&Takers> {
        debug_assert!(self.notes_takers(), "only clauses that need locks ask who took one");
        self.takers.as_ref()?.peek(lock)
    }

    pub(super) fn was_taken(&self, lock: &Value) -> bool {
        self.takers_of(lock).is_some()
    }

    /// Whether the thread has no unseen exclusive hold on `lock` and, with `shared`, no unseen hold.
    pub(super) fn has_seen_all_holds(&self, thread: &Thread, lock: &Value, shared: bool) -> bool {
        thread.unseen_locks_until.is_none_or(|until| {
            self.takers_of(lock).is_some_and(|takers| {
                let excluding = if shared { &takers.exclusive } else { &takers.any };
                excluding.has_other(thread.label.tid, until)
            })
        })
    }

    pub(super) fn trim(&mut self, budget: usize) -> u64 {
        self.takers.as_mut().map_or(0, |takers| takers.trim(budget, drop))
    }

    pub(super) fn acquire(
        &mut self,
        step: &mut Step,
        lock: Value,
        shared: bool,
        site: Option<SiteId>,
    ) {
        let Step { thread, slot, timeline, .. } = step;
        let position = timeline.position();
        if let Some(table) = &mut self.takers {
            let takers = table.entry(lock.clone(), Takers::default);
            let taking = Taking { tid: thread.label.tid, position };
            takers.any.add(taking);
            if !shared {
                takers.exclusive.add(taking);
            }
        }
        let is_deferred = thread.is_in_described_call();
        let held = HeldLock { lock: lock.clone(), shared, site, since: position, is_deferred };
        let forgotten = thread.hold(held);
        if timeline.predicts() {
            if let Some(held) = forgotten.filter(|held| held.is_deferred) {
                timeline.causality.acquire(*slot, Channel::Lock(held.lock), held.shared);
            }
            if !is_deferred {
                timeline.causality.acquire(*slot, Channel::Lock(lock), shared);
            }
        }
    }

    /// At the end of a call that may have taken a described lock.
    pub(super) fn finish_locking(
        &mut self,
        step: &mut Step,
        mention: Mention,
        key: &LockKey,
        shared: bool,
        call: Option<&Call>,
        handled: &mut Handled,
    ) {
        for fit in mention.fits(Side::Left, call) {
            match fit {
                Fit::Yes(binding) => {
                    step.output.tally.instances[mention.index][0] += 1;
                    let lock = identity(key, &binding);
                    if !handled.contains(&lock) {
                        handled.push(lock.clone());
                        self.acquire(step, lock, shared, call.and_then(|call| call.site));
                    }
                }
                Fit::No => {}
                Fit::Unknown => {
                    step.thread.unseen_locks_until = Some(step.timeline.position());
                    step.acquire_unknown();
                }
            }
        }
    }
}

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

pub(super) fn release(step: &mut Step, lock: Value, shared: bool) {
    let is_internal = step.thread.let_go(&lock).is_some_and(|held| held.is_deferred);
    if step.timeline.predicts() && !is_internal {
        step.timeline.causality.release(step.slot, Channel::Lock(lock), shared);
    }
}

/// The outermost described call is over, so the locks still held reach outside it, and add order.
pub(super) fn acquire_deferred(Step { thread, slot, timeline, .. }: &mut Step) {
    for held in &mut thread.locks {
        if std::mem::take(&mut held.is_deferred) && timeline.predicts() {
            timeline.causality.acquire(*slot, Channel::Lock(held.lock.clone()), held.shared);
        }
    }
}

/// At the entry of a call that may release a described lock.
pub(super) fn start_unlocking(
    step: &mut Step,
    mention: Mention,
    key: &LockKey,
    call: Option<&Call>,
    handled: &mut Handled,
) {
    for fit in mention.entry_fits(Side::Right, call) {
        match fit {
            Fit::Yes(binding) => {
                step.output.tally.instances[mention.index][1] += 1;
                let lock = identity(key, &binding);
                if !handled.contains(&lock) {
                    handled.push(lock.clone());
                    // One function often releases both kinds of hold.
                    let shared =
                        step.thread.holds(&lock).next_back().is_some_and(|held| held.shared);
                    guarded::confirm_hold(step, &lock);
                    release(step, lock, shared);
                }
            }
            Fit::No => {}
            Fit::Unknown => {
                // Which hold has ended is unknown, so none can be taken for internal.
                acquire_deferred(step);
                step.release_unknown();
            }
        }
    }
}
