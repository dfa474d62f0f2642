//! The definitions of `serial`, `guarded` and `invariant`, as plainly as they can be written.

use super::{
    Evidence, Pairs,
    brute_force::{Call, outermost},
    described::{Described, objects},
    generate::{Atom, Case, Term},
    generate_rules::{GUARDED, INVARIANT, Rules, SERIAL},
};
use crate::{trace::Op, value::Value};

/// An object that a call returns is born when it returns.
fn has_since(atom: &Atom, call: &Call) -> usize {
    if atom.returned().is_some() { call.exit } else { call.entry }
}

pub(super) fn serial(rules: &Rules, described: &Described, before: &[Vec<bool>]) -> Pairs {
    let mut accesses = Vec::new();
    for call in outermost(&described.calls, &[rules.write.function, rules.read.function]) {
        for (atom, writes) in [(&rules.write, true), (&rules.read, false)] {
            let objects = objects(atom, call).into_iter();
            accesses.extend(
                objects.map(|object| (call, Value::Int(object), writes, has_since(atom, call))),
            );
        }
    }
    accesses.retain(|(call, ..)| !described.is_in_library(call));
    // A call that both writes and reads an object is a write.
    accesses
        .sort_by_key(|(call, object, writes, _)| (call.entry, *object == Value::Int(0), !writes));
    accesses.dedup_by_key(|(call, object, ..)| (call.entry, object.clone()));
    let mut pairs = Pairs::new();
    for (first, object, first_writes, since) in &accesses {
        for (second, same, second_writes, also_since) in &accesses {
            let conflict = first.tid != second.tid
                && first.entry < second.entry
                && object == same
                && (*first_writes || *second_writes)
                && !described.is_dropped(
                    object,
                    *since.min(also_since),
                    first.exit.max(second.exit),
                );
            let places = (SERIAL, [first.entry, first.exit, second.entry, second.exit]);
            if conflict && second.entry < first.exit {
                pairs.insert(places, Evidence::Observed);
            } else if conflict && !before[second.entry][first.exit] {
                pairs.insert(places, Evidence::Predicted);
            }
        }
    }
    pairs
}

pub(super) fn guarded(rules: &Rules, described: &Described) -> Pairs {
    let mut pairs = Pairs::new();
    for call in outermost(&described.calls, &[rules.guarded.function]) {
        for object in objects(&rules.guarded, call) {
            let is_held_at = |place: usize| {
                described.holds.iter().any(|hold| {
                    (hold.tid, &hold.lock) == (call.tid, &Value::Int(object))
                        && (rules.accepts_shared || !hold.shared)
                        && (hold.from..hold.to).contains(&place)
                })
            };
            if !is_held_at(call.entry) || !is_held_at(call.exit) {
                pairs.insert((GUARDED, [call.entry; 4]), Evidence::Observed);
            }
        }
    }
    pairs
}

pub(super) fn invariant(case: &Case, rules: &Rules, described: &Described) -> Pairs {
    let mut pairs = Pairs::new();
    for (place, (tid, op)) in case.trace.iter().enumerate() {
        let Op::Snapshot(snapshot) = op else { continue };
        let shows = |call: &Call| {
            let at = if matches!(rules.shows.terms[2], Term::Any) { call.entry } else { call.exit };
            // The null pointer is no object.
            objects(&rules.shows, call) == [1]
                && snapshot.object == Value::Int(1)
                && at < place
                && !described.is_dropped(&snapshot.object, has_since(&rules.shows, call), place)
        };
        let holds = described.holds.iter().filter(|hold| {
            hold.tid == *tid && hold.lock == snapshot.lock && (hold.from..hold.to).contains(&place)
        });
        if snapshot.fields["count"] < 0 && holds.count() == 1 && described.calls.iter().any(shows) {
            pairs.insert((INVARIANT, [place; 4]), Evidence::Observed);
        }
    }
    pairs
}
