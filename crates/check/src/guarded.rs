//! Checks a `guarded` clause: each call needs its lock, from the caller or from further up.

use std::collections::hash_map::Entry;

use contractmon_core::contract::{Base, CallPattern, Clause, ContractError, LockAddress};

use rustc_hash::{FxHashMap, FxHashSet};

use crate::report::{ClauseSummary, Finding};
use crate::{
    Facts, describe,
    dismissal::{self, Dismissal},
    frames::Frames,
    locks::named_lock,
    points_to::Likeness,
    program::LockLayout,
    term::Term,
    unify::{self, Bindings},
};

pub(crate) struct Guard<'a> {
    pub(crate) calls: &'a [CallPattern],
    pub(crate) lock: &'a LockAddress,
    pub(crate) accepts_shared: bool,
}

pub(crate) fn check(
    frames: &Frames,
    clause: &Clause,
    guard: &Guard,
    summary: &mut ClauseSummary,
) -> Result<Vec<Finding>, ContractError> {
    let facts = frames.facts;
    let unbound = Bindings::from_elem(None, clause.variables.len());
    let (mut seen, mut reported) = (FxHashSet::default(), FxHashSet::default());
    let mut layouts = FxHashMap::default();
    let (mut findings, mut suppressed) = (Vec::new(), Vec::new());
    let mut dismissal = Dismissal::new(frames, clause);
    for &event in &frames.events {
        let site = frames.site(event.point);
        for (position, pattern) in guard.calls.iter().enumerate() {
            let Some(fit) = unify::fit(frames, event, pattern, &unbound) else { continue };
            seen.insert(site);
            let layout = match layouts.entry((event.callee, position)) {
                Entry::Occupied(earlier) => *earlier.get(),
                Entry::Vacant(new) => *new.insert(match &guard.lock.base {
                    Base::Named(name) => LockLayout::at(named_lock(facts.contracts, name)),
                    _ => facts.graph.program.find_lock(guard.lock, event.callee, pattern)?,
                }),
            };
            let wanted = lock_address(facts, layout, guard.lock, &fit.bindings);
            let is_held = frames.held_before(event.point).iter().any(|lock| {
                (guard.accepts_shared || !lock.is_shared)
                    && facts.points_to.compare(lock.address, wanted) != Likeness::Differ
            });
            if is_held || !facts.graph.program.is_own(site) || frames.is_alone(event.point) {
                continue;
            }
            let is_suppressed = dismissal.covers(event.point);
            if reported.insert((site, is_suppressed)) {
                let list = if is_suppressed { &mut suppressed } else { &mut findings };
                list.push(describe::unguarded(frames, clause, event, &fit, guard.lock));
            }
        }
    }
    summary.targets = seen.len();
    summary.suppressed = dismissal::count(suppressed);
    Ok(findings)
}

/// The address of the lock that a call with these values needs.
fn lock_address(
    facts: &Facts,
    layout: LockLayout,
    lock: &LockAddress,
    bindings: &Bindings,
) -> Term {
    let bound = match lock.base {
        Base::Variable(variable) => bindings[variable].map(|bound| bound.value),
        _ => None,
    };
    let at = layout.start.or(bound).unwrap_or_default().plus(layout.offset);
    if layout.is_pointer { facts.graph.loads.load(at) } else { at }
}
