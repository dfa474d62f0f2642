//! Checks a `serial` clause: looks for two calls on one object, one of them a write, that nothing
//! keeps apart.
//!
//! A finding is about the call to mend. That is the one with no lock where the other has one, and
//! otherwise the write, so one careless write is one finding however many reads it meets.

use std::collections::BTreeMap;

use contractmon_core::contract::{CallPattern, Clause, VariableSet};
use rustc_hash::FxHashSet;

use crate::{
    describe, dismissal,
    frames::Frames,
    points_to::Likeness,
    report::{ClauseSummary, Finding, Problem, Status},
    rivals::{Clash, Rivals},
    sequences::Instance,
    term::Site,
    unify::{self, Bindings},
};

/// If more of a pack's calls than this meet one call, that one is the place to look, and one stands for all.
const MAX_CALLS_SHOWN: usize = 8;

/// `key` has the variables that two calls must agree on.
pub(crate) fn check(
    frames: &Frames,
    clause: &Clause,
    lists: [&[CallPattern]; 2],
    key: VariableSet,
    summary: &mut ClauseSummary,
) -> Vec<Finding> {
    let [writes, reads] = lists.map(|patterns| calls_of(frames, clause, patterns, key));
    let site = |call: &Instance| frames.site(call.span[0]);
    summary.targets = writes.iter().chain(&reads).map(site).collect::<FxHashSet<_>>().len();
    if !frames.has_rivals() {
        summary.status = Status::NoRival;
        return Vec::new();
    }
    let is_locked = |call: &&Instance| !call.locks.is_empty();
    let (locked, bare): (Vec<_>, Vec<_>) = writes.iter().partition(is_locked);
    let (locked_reads, bare_reads): (Vec<_>, Vec<_>) = reads.iter().partition(is_locked);
    let groups = [
        (bare, Vec::from_iter(writes.iter().chain(&reads))),
        (bare_reads, locked.clone()),
        (locked.clone(), [locked, locked_reads].concat()),
    ];
    let mut best: BTreeMap<Site, Clash> = BTreeMap::new();
    for (calls, others) in groups {
        let mut rivals = Rivals::new(frames, clause, others.into_iter());
        for clash in calls.into_iter().filter_map(|call| rivals.against(call)) {
            let program = frames.facts.graph.program;
            if ![clash.target, clash.spoiler].iter().any(|call| program.is_own(site(call))) {
                continue;
            }
            let earlier = best.entry(site(clash.target)).or_insert(clash);
            if clash.weight() > earlier.weight() {
                *earlier = clash;
            }
        }
    }
    // Two writes that name each other are one finding.
    let is_mirror = |own: &Site, clash: &Clash| {
        let other = site(clash.spoiler);
        let names_back =
            |back: &Clash| site(back.spoiler) == *own && back.weight() >= clash.weight();
        other < *own && best.get(&other).is_some_and(names_back)
    };
    let kept = best.iter().filter(|(own, clash)| !is_mirror(own, clash)).map(|(_, &clash)| clash);
    let (suppressed, shown): (Vec<_>, Vec<_>) = kept.partition(|clash| clash.is_suppressed);
    let described = |clash: Clash| {
        let is_shared = clash.problem == Problem::SharedLock;
        let problem = if is_shared { clash.problem } else { Problem::Unordered };
        describe::clash(frames, clause, &Clash { problem, ..clash })
    };
    summary.suppressed = dismissal::count(suppressed.into_iter().map(described));
    let mut by_cause: BTreeMap<_, Vec<Clash>> = BTreeMap::new();
    for clash in shown {
        by_cause.entry((clash.caveat, site(clash.spoiler))).or_default().push(clash);
    }
    let folded = by_cause.into_values().flat_map(|mut all| {
        let count = if frames.is_wary && all.len() > MAX_CALLS_SHOWN { 1 } else { all.len() };
        let other_callers = all.drain(count..).count();
        all.into_iter().map(move |clash| Finding { other_callers, ..described(clash) })
    });
    folded.collect()
}

/// Each call that fits one of `patterns`, as a sequence of that one call.
fn calls_of(
    frames: &Frames,
    clause: &Clause,
    patterns: &[CallPattern],
    key: VariableSet,
) -> Vec<Instance> {
    let unbound = Bindings::from_elem(None, clause.variables.len());
    let mut calls = Vec::new();
    for &event in &frames.events {
        for mut fit in patterns.iter().filter_map(|own| unify::fit(frames, event, own, &unbound)) {
            for (variable, bound) in fit.bindings.iter_mut().enumerate() {
                bound.take_if(|_| key >> variable & 1 == 0);
            }
            calls.push(Instance {
                events: vec![event],
                span: [event.point; 2],
                bindings: fit.bindings,
                locks: frames.held_before(event.point),
                is_certain: fit.likeness == Likeness::Same,
            });
        }
    }
    calls
}
