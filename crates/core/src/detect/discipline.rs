//! `guarded` and `invariant`: which locks a call needs, and what holds when one is released.
//!
//! After a gap a thread may hold locks that nobody saw it take, recursively too, so even seeing it
//! release one proves nothing. Seeing another thread take that lock does, once this one is known
//! to have stopped waiting for it.

use std::rc::Rc;

use super::{
    Breakage, Cause, Evidence, Output, Violation,
    blind_spots::Doubt,
    call::{Binding, Call, Fit, Instance, Key},
    callees::RuleUse,
    state::State,
    table::{Table, Weigh},
    thread::Thread,
};
use crate::{
    contract::{Base, CallPattern, Clause, Field, Invariant, LockAddress, Rule, Term},
    trace::{Snapshot, Tid},
    value::Value,
};

/// The last two threads to take a lock, each with the place where it did. The latest is first.
#[derive(Default)]
struct Takers([Option<(Tid, u64)>; 2]);

impl Takers {
    fn add(&mut self, tid: Tid, position: u64) {
        if self.0[0].is_some_and(|(last, _)| last != tid) {
            self.0[1] = self.0[0];
        }
        self.0[0] = Some((tid, position));
    }

    fn has_other(&self, own: Tid, after: u64) -> bool {
        self.0.iter().flatten().any(|&(tid, position)| tid != own && position > after)
    }
}

#[derive(Default)]
struct Witnesses {
    exclusive: Takers,
    any: Takers,
}

impl Weigh for Witnesses {
    fn weight(&self) -> usize {
        0
    }
}

/// An object that is under an invariant.
struct Monitor {
    /// The last call that showed it.
    shown_by: Rc<Instance>,
    /// Only the release that breaks the invariant is to blame, not those that find it broken.
    is_broken: bool,
}

impl Weigh for Monitor {
    fn weight(&self) -> usize {
        self.shown_by.bytes()
    }
}

#[derive(Default)]
pub(super) struct Discipline {
    witnesses: Table<Value, Witnesses>,
    monitors: Table<Key, Monitor>,
}

impl Discipline {
    pub(super) fn witness(&mut self, lock: &Value, shared: bool, tid: Tid, position: u64) {
        let witnesses = self.witnesses.entry(lock.clone(), Witnesses::default);
        witnesses.any.add(tid, position);
        if !shared {
            witnesses.exclusive.add(tid, position);
        }
    }

    /// Whether the thread has no unseen exclusive hold on `lock` and, with `shared`, no hold at all.
    fn knows_holds(&self, thread: &Thread, lock: &Value, shared: bool) -> bool {
        thread.unseen_locks_until.is_none_or(|until| {
            self.witnesses.peek(lock).is_some_and(|witnesses| {
                let takers = if shared { &witnesses.exclusive } else { &witnesses.any };
                takers.has_other(thread.label.tid, until)
            })
        })
    }

    pub(super) fn trim(&mut self, budget: usize) -> u64 {
        self.witnesses.trim(budget / 3, drop) + self.monitors.trim(budget / 3 * 2, drop)
    }

    /// The lock, where a trace does not have to say.
    fn address(&self, lock: &LockAddress, binding: &Binding) -> Option<Value> {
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
            (Base::Global(name), 0) => {
                Some(Value::text(name)).filter(|name| self.witnesses.peek(name).is_some())
            }
            (Base::Global(_), _) => None,
        }
    }
}

/// A guarded call that had its lock on entry, and must have it on exit too.
pub(super) struct Guarding {
    clause: usize,
    lock: Value,
    shared: bool,
    binding: Binding,
}

/// Guarded calls that were made without a lock that the thread may have taken unseen.
pub(super) struct UnseenHold {
    pub(super) clause: usize,
    pub(super) lock: Value,
    pub(super) calls: u64,
}

fn monitor_key(clause: usize, object: Value) -> Key {
    Key { strand: 0, index: clause as u64, values: super::call::KeyValues::One(object) }
}

impl State {
    pub(super) fn start_guarded(
        &mut self,
        thread: &mut Thread,
        (clause, address, shared): (&Clause, &LockAddress, bool),
        uses: &RuleUse,
        call: &Call,
        output: &mut Output,
    ) {
        let Some(discipline) = &self.discipline else { return };
        let mut stated = thread.guards.iter().filter(|guard| guard.clause == clause.name);
        let stated = stated.next_back().map(|guard| guard.lock.clone());
        let mut fits =
            uses.patterns(clause, 0).map(|pattern| Binding::fit_entry(pattern, call, clause));
        let binding = match fits.find(|fit| !matches!(fit, Fit::No)) {
            Some(Fit::Yes(binding)) => binding,
            Some(_) => return output.doubt(uses.clause, Doubt::Unreadable),
            None => return,
        };
        let lock = stated.or_else(|| discipline.address(address, &binding));
        let Some(lock) = lock.filter(|lock| self.predict && *lock != Value::Unreadable) else {
            let doubt = if self.predict { Doubt::Unreadable } else { Doubt::LocksOff };
            return output.doubt(uses.clause, doubt);
        };
        let guarding = Guarding { clause: uses.clause, lock, shared, binding };
        if let Some(is_held) = self.check_hold(thread, &guarding, call, false, output) {
            output.tally.instances[uses.clause][0] += 1;
            thread.guardings.extend(is_held.then_some(guarding));
        }
    }

    /// Without `call`, it did not return.
    pub(super) fn finish_guarded(
        &mut self,
        thread: &mut Thread,
        clause: usize,
        call: Option<&Call>,
        output: &mut Output,
    ) {
        let index = thread.guardings.iter().position(|guarding| guarding.clause == clause);
        if let Some((guarding, call)) = index.map(|index| thread.guardings.remove(index)).zip(call)
        {
            self.check_hold(thread, &guarding, call, true, output);
        }
    }

    /// Whether the lock is held, if that is known.
    fn check_hold(
        &self,
        thread: &mut Thread,
        Guarding { clause, lock, shared, binding }: &Guarding,
        call: &Call,
        was_released: bool,
        output: &mut Output,
    ) -> Option<bool> {
        if thread.holds(lock).any(|held| *shared || !held.shared) {
            return Some(true);
        }
        if !self.discipline.as_ref()?.knows_holds(thread, lock, *shared) {
            output.doubt(*clause, Doubt::UnseenLock);
            if !output.blind.is_at_edge {
                thread.presume_hold(*clause, lock);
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

    /// Brings objects under the invariant: on entry, or on exit if the pattern has a result.
    pub(super) fn show_objects(
        &mut self,
        (clause, invariant): (&Clause, &Invariant),
        uses: &RuleUse,
        (call, has_returned): (&Call, bool),
        output: &mut Output,
    ) {
        let Some(discipline) = &mut self.discipline else { return };
        let is_due = |pattern: &&CallPattern| (pattern.result != Term::Any) == has_returned;
        for pattern in uses.patterns(clause, 0).filter(is_due) {
            let binding = match Binding::fit(pattern, call, clause.variables.len()) {
                Fit::Yes(binding) => binding,
                Fit::No => continue,
                Fit::Unknown => {
                    output.doubt(uses.clause, Doubt::Unreadable);
                    continue;
                }
            };
            let object = binding.get(invariant.object).cloned().unwrap_or_default();
            if object == Value::Int(0) {
                continue;
            }
            let shown_by = Rc::new(Instance::of(Rc::new(call.clone()), binding));
            let key = monitor_key(uses.clause, object.clone());
            let monitor = discipline
                .monitors
                .entry(key, || Monitor { shown_by: shown_by.clone(), is_broken: false });
            let since = monitor.shown_by.first().position();
            monitor.is_broken &= self.store.partials.lifetimes.lives_since(&object, since, None);
            if since < call.position() {
                monitor.shown_by = shown_by;
            }
            output.tally.instances[uses.clause][1] += 1;
        }
    }

    /// The thread is about to release the object's lock.
    pub(super) fn check_invariant(
        &mut self,
        thread: &Thread,
        snapshot: Snapshot,
        output: &mut Output,
    ) {
        let Some(discipline) = &mut self.discipline else { return };
        let mut clauses = self.contracts.clauses.iter().enumerate();
        let Some((clause, Clause { rule: Rule::Invariant { invariant, .. }, .. })) =
            clauses.find(|(_, clause)| clause.name == snapshot.clause)
        else {
            return;
        };
        let key = monitor_key(clause, snapshot.object.clone());
        let Some(shown_by) = discipline.monitors.peek(&key).map(|monitor| monitor.shown_by.clone())
        else {
            return;
        };
        let lifetimes = &self.store.partials.lifetimes;
        let mut holds = thread.holds(&snapshot.lock);
        let held = holds.next();
        // An inner release of a recursive lock lets nobody in.
        if holds.next().is_some()
            || self.store.voids.covers(clause, &shown_by)
            || !lifetimes.lives_since(&snapshot.object, shown_by.first().position(), None)
        {
            return;
        }
        let is_certain = self.predict && discipline.knows_holds(thread, &snapshot.lock, false);
        let read = |(field, _): &(Field, _)| snapshot.fields.get(&field.to_string()).copied();
        let values: Option<Vec<i128>> = invariant.fields.iter().map(read).collect();
        let Some(values) = values else { return output.doubt(clause, Doubt::Unreadable) };
        let Some(held) = held.filter(|_| is_certain) else {
            // If the invariant holds, it does not matter whether this release lets anyone in.
            return match invariant.condition.holds(&values) {
                _ if !self.predict => output.doubt(clause, Doubt::LocksOff),
                false => output.doubt(clause, Doubt::UnseenLock),
                true => {
                    output.tally.doubts += 1;
                    output.blind.clauses[clause].was_cut[0] = true;
                }
            };
        };
        output.tally.instances[clause][0] += 1;
        let is_broken = !invariant.condition.holds(&values);
        let monitor =
            discipline.monitors.entry(key, || Monitor { shown_by: shown_by.clone(), is_broken });
        if !std::mem::replace(&mut monitor.is_broken, is_broken) && is_broken {
            let cause = Cause::Broken(Box::new(Breakage {
                thread: thread.label.clone(),
                held: held.clone(),
                site: snapshot.site,
                position: self.position,
                values,
            }));
            let evidence = Evidence::Observed;
            output.violations.push(Violation { clause, evidence, target: shown_by, cause });
        }
    }
}
