//! Checks a `contract` clause: looks for a spoiler that nothing keeps out of each target.

use std::collections::BTreeMap;

use contractmon_core::contract::{Automaton, Clause};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::{
    describe, dismissal,
    frames::Frames,
    report::{ClauseSummary, Finding, Status},
    rivals::{Clash, Rivals},
    sequences::{self, Instance, Side, Wanted},
    term::Site,
};

/// Of the callers that put the same two calls together.
const MAX_CALLERS_SHOWN: usize = 16;

pub(crate) fn check(
    frames: &Frames,
    clause: &Clause,
    [target, spoiler]: [&Automaton; 2],
    summary: &mut ClauseSummary,
) -> Vec<Finding> {
    // With no rivals there can be no finding, and the verdict needs only one target.
    let has_rivals = frames.has_rivals();
    let wanted = if has_rivals { Wanted::All } else { Wanted::Any };
    let targets = sequences::find(frames, target, clause.variables.len(), Side::Target, wanted);
    let places = |instances: &[Instance]| {
        instances.iter().map(|instance| place_of(frames, instance)).collect::<FxHashSet<_>>().len()
    };
    summary.targets = places(&targets.instances);
    if !has_rivals {
        summary.cut_short = targets.was_cut_short && targets.instances.is_empty();
        summary.status = Status::NoRival;
        return Vec::new();
    }
    // Such a target is cheap to find, and its spoilers are not.
    if clause.is_together() && targets.instances.is_empty() {
        (summary.cut_short, summary.spoilers) = (targets.was_cut_short, Some(0));
        return Vec::new();
    }
    let mut spoilers =
        sequences::find(frames, spoiler, clause.variables.len(), Side::Spoiler, Wanted::All);
    summary.spoilers = Some(places(&spoilers.instances));
    let stale = sequences::stale_spoilers(frames, clause, [target, spoiler]);
    spoilers.instances.extend(stale.instances);
    summary.cut_short = targets.was_cut_short || spoilers.was_cut_short || stale.was_cut_short;

    let mut rivals = Rivals::new(frames, clause, spoilers.instances.iter());
    let mut best: FxHashMap<[Site; 4], (usize, Clash)> = FxHashMap::default();
    for (order, target) in targets.instances.iter().enumerate() {
        let program = frames.facts.graph.program;
        if !program.is_own(frames.site(target.span[0]))
            || program.rules_out(clause, &target.sites(frames))
        {
            continue;
        }
        let Some(clash) = rivals.against(target) else { continue };
        let place = place_of(frames, target);
        if best.get(&place).is_none_or(|(_, earlier)| clash.weight() > earlier.weight()) {
            best.insert(place, (order, clash));
        }
    }
    let (suppressed, mut clashes): (Vec<_>, Vec<_>) =
        best.into_iter().partition(|(_, (_, clash))| clash.is_suppressed);
    summary.suppressed = dismissal::count(
        suppressed.iter().map(|(_, (_, clash))| describe::clash(frames, clause, clash)),
    );
    // The search meets short sequences first, and those are the ones to show.
    clashes.sort_unstable_by_key(|(_, (order, clash))| {
        (clash.caveat, !clash.target.is_certain, *order)
    });
    let mut by_calls: BTreeMap<[Site; 2], (Vec<Finding>, usize)> = BTreeMap::new();
    for ([_, _, first, last], (_, clash)) in clashes {
        let (shown, others) = by_calls.entry([first, last]).or_default();
        if shown.len() < if clash.target.is_certain { MAX_CALLERS_SHOWN } else { 1 } {
            shown.push(describe::clash(frames, clause, &clash));
        } else {
            *others += 1;
        }
    }
    let folded = by_calls.into_values().flat_map(|(mut shown, others)| {
        shown[0].other_callers = others;
        shown
    });
    folded.collect()
}

/// The first and last call, and the lowest common caller's calls that lead to them.
fn place_of(frames: &Frames, instance: &Instance) -> [Site; 4] {
    let (first, last) = (instance.events[0], instance.events[instance.events.len() - 1]);
    [instance.span[0], instance.span[1], first.point, last.point].map(|point| frames.site(point))
}
