//! `invariant`: a condition on an object's fields must hold whenever its lock is released.

use std::rc::Rc;

use super::{
    Breakage, Cause, Evidence, Violation,
    blind_spots::Doubt,
    call::{Binding, Call, Fit, Instance, Key, KeyValues},
    callees::{Mention, Side},
    locking::Locks,
    table::{Table, Weigh},
    timeline::Step,
};
use crate::{
    contract::{CallPattern, Clause, Contracts, Field, Invariant, Rule, Term},
    trace::Snapshot,
    value::Value,
};

/// An object that is under an invariant.
struct Object {
    /// The last call that showed it.
    shown_by: Rc<Instance>,
    /// Only the release that breaks the invariant is to blame, not those that find it broken.
    is_broken: bool,
}

impl Weigh for Object {
    fn weight(&self) -> usize {
        self.shown_by.bytes()
    }
}

/// The state of all `invariant` clauses.
#[derive(Default)]
pub(super) struct InvariantClauses {
    objects: Table<Key, Object>,
}

impl Weigh for InvariantClauses {
    fn weight(&self) -> usize {
        self.objects.bytes()
    }
}

impl InvariantClauses {
    pub(super) fn trim(&mut self, budget: usize) -> u64 {
        self.objects.trim(budget, drop)
    }

    /// Brings objects under the invariant: on entry, or on exit if the pattern has a result.
    pub(super) fn show_objects(
        &mut self,
        Step { timeline, output, .. }: &mut Step,
        mention: Mention,
        invariant: &Invariant,
        call: &Call,
        has_returned: bool,
    ) {
        let is_due = |pattern: &&CallPattern| (pattern.result != Term::Any) == has_returned;
        for pattern in mention.patterns(Side::Left).filter(is_due) {
            let binding = match Binding::fit(pattern, call, mention.clause.variables.len()) {
                Fit::Yes(binding) => binding,
                Fit::No => continue,
                Fit::Unknown => {
                    output.doubt(mention.index, Doubt::Unreadable);
                    continue;
                }
            };
            let address = binding.get(invariant.object).cloned().unwrap_or_default();
            if address == Value::Int(0) {
                continue;
            }
            let shown_by = Instance::returned(pattern, Rc::new(call.clone()), binding);
            let variable = 1 << invariant.object;
            let key = Key::of_clause(mention.index, KeyValues::One(address.clone()));
            let object =
                self.objects.entry(key, || Object { shown_by: shown_by.clone(), is_broken: false });
            let since = object.shown_by.has_since(variable);
            object.is_broken &= timeline.lifetimes.lives_since(&address, since, None);
            if since < shown_by.has_since(variable) {
                object.shown_by = shown_by;
            }
            output.tally.instances[mention.index][1] += 1;
        }
    }

    /// The thread is about to release the object's lock.
    pub(super) fn check(
        &mut self,
        Step { thread, timeline, output, .. }: &mut Step,
        contracts: &Contracts,
        locks: &Locks,
        snapshot: Snapshot,
    ) {
        let mut clauses = contracts.clauses.iter().enumerate();
        let Some((clause, Clause { rule: Rule::Invariant { invariant, .. }, .. })) =
            clauses.find(|(_, clause)| clause.name == snapshot.clause)
        else {
            return;
        };
        let key = Key::of_clause(clause, KeyValues::One(snapshot.object.clone()));
        let Some(shown_by) = self.objects.peek(&key).map(|object| object.shown_by.clone()) else {
            return;
        };
        let mut holds = thread.holds(&snapshot.lock);
        let held = holds.next();
        let since = shown_by.has_since(1 << invariant.object);
        // An inner release of a recursive lock lets nobody in.
        if holds.next().is_some()
            || timeline.nested.covers(clause, &shown_by)
            || !timeline.lifetimes.lives_since(&snapshot.object, since, None)
        {
            return;
        }
        let is_certain =
            timeline.predicts() && locks.has_seen_all_holds(thread, &snapshot.lock, false);
        let read = |(field, _): &(Field, _)| snapshot.fields.get(&field.to_string()).copied();
        let values: Option<Vec<i128>> = invariant.fields.iter().map(read).collect();
        let Some(values) = values else { return output.doubt(clause, Doubt::Unreadable) };
        let Some(held) = held.filter(|_| is_certain) else {
            // If the invariant holds, it does not matter whether this release lets anyone in.
            return match invariant.condition.holds(&values) {
                _ if !timeline.predicts() => output.doubt(clause, Doubt::LocksOff),
                false => output.doubt(clause, Doubt::UnseenLock),
                true => {
                    output.tally.doubts += 1;
                    output.blind.clauses[clause].was_cut[0] = true;
                }
            };
        };
        output.tally.instances[clause][0] += 1;
        let is_broken = !invariant.condition.holds(&values);
        let object = self.objects.entry(key, || Object { shown_by: shown_by.clone(), is_broken });
        if !std::mem::replace(&mut object.is_broken, is_broken) && is_broken {
            let cause = Cause::Broken(Box::new(Breakage {
                thread: thread.label.clone(),
                held: held.clone(),
                site: snapshot.site,
                position: timeline.position(),
                values,
            }));
            let evidence = Evidence::Observed;
            output.violations.push(Violation { clause, evidence, target: shown_by, cause });
        }
    }
}
