//! Checks a `contract` clause: looks for a spoiler that nothing keeps out of each target.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    Facts, Scope, describe,
    frames::Frames,
    locks::Lock,
    points_to::Likeness,
    sequences::{self, Instance, Side},
    term::{Base, Site},
    threads::{Actors, ThreadIndex},
    unify,
};
use crate::{
    contract::{Automaton, Clause},
    report::static_analysis::{ClauseSummary, Finding, Problem},
};

/// A spoiler that can run inside a target.
pub(super) struct Clash<'a> {
    pub(super) target: &'a Instance,
    pub(super) spoiler: &'a Instance,
    pub(super) problem: Problem,
    pub(super) is_certain: bool,
    /// `None` where the scope does not tell threads apart.
    pub(super) threads: Option<[ThreadIndex; 2]>,
}

pub(super) fn check(
    frames: &Frames,
    clause: &Clause,
    [target, spoiler]: [&Automaton; 2],
    summary: &mut ClauseSummary,
) -> Vec<Finding> {
    let targets = sequences::find(frames, target, clause.variables.len(), Side::Target);
    let spoilers = sequences::find(frames, spoiler, clause.variables.len(), Side::Spoiler);
    let places = |instances: &[Instance]| {
        instances.iter().map(|instance| place_of(frames, instance)).collect::<FxHashSet<_>>().len()
    };
    (summary.targets, summary.spoilers) = (places(&targets.instances), places(&spoilers.instances));
    summary.cut_short = targets.was_cut_short || spoilers.was_cut_short;

    // Instances that differ only in where they are get the same verdict.
    let mut kinds = FxHashSet::default();
    let rivals: Vec<(&Instance, Actors)> = (spoilers.instances.iter())
        .map(|spoiler| (spoiler, actors_of(frames, spoiler)))
        .filter(|(spoiler, actors)| {
            kinds.insert((
                &spoiler.bindings,
                &spoiler.locks,
                actors.clone(),
                is_imported(frames, spoiler),
            ))
        })
        .collect();
    let mut verdicts = FxHashMap::default();
    let mut best: FxHashMap<[Site; 4], Clash> = FxHashMap::default();
    for target in &targets.instances {
        let kind = (&target.bindings, &target.locks, actors_of(frames, target));
        let verdict = verdicts.entry(kind).or_insert_with_key(|(.., actors)| {
            let mut clashes = rivals
                .iter()
                .filter_map(|(spoiler, theirs)| clash(frames, target, spoiler, [actors, theirs]));
            let first = clashes.next()?;
            Some(if first.is_certain {
                first
            } else {
                clashes.find(|clash| clash.is_certain).unwrap_or(first)
            })
        });
        if let Some(verdict) = verdict {
            let clash =
                Clash { target, is_certain: verdict.is_certain && target.is_certain, ..*verdict };
            let place = place_of(frames, target);
            if best.get(&place).is_none_or(|known| clash.is_certain && !known.is_certain) {
                best.insert(place, clash);
            }
        }
    }
    let mut clashes = Vec::from_iter(best);
    clashes.sort_unstable_by_key(|(place, _)| *place);
    clashes.iter().map(|(_, clash)| describe::clash(frames, clause, clash)).collect()
}

/// The first and last call, and the lowest common caller's calls that lead to them.
fn place_of(frames: &Frames, instance: &Instance) -> [Site; 4] {
    let (first, last) = (instance.events[0], instance.events[instance.events.len() - 1]);
    [instance.span[0], instance.span[1], first.point, last.point].map(|point| frames.site(point))
}

fn actors_of(frames: &Frames, instance: &Instance) -> Actors {
    let mut actors = frames.actors(instance.span[0]);
    actors.add(&frames.actors(instance.span[1]));
    actors
}

fn is_imported(frames: &Frames, instance: &Instance) -> bool {
    instance.events.iter().any(|event| frames.facts.program.function(event.callee).code.is_empty())
}

fn clash<'a>(
    frames: &Frames,
    target: &'a Instance,
    spoiler: &'a Instance,
    [ours, theirs]: [&Actors; 2],
) -> Option<Clash<'a>> {
    let facts = frames.facts;
    let threads = match facts.scope {
        Scope::Program => Some(facts.threads.rivals(ours, theirs)?),
        Scope::Unit | Scope::Function => None,
    };
    let likeness = unify::across_threads(facts, &target.bindings, &spoiler.bindings);
    if likeness == Likeness::Differ {
        return None;
    }
    let mut problem =
        if target.locks.is_empty() { Problem::Unlocked } else { Problem::DifferentLocks };
    for lock in &target.locks {
        if may_be_taken_unseen(facts, lock, target, is_imported(frames, spoiler)) {
            return None;
        }
        for other in &spoiler.locks {
            match facts.points_to.compare_across_threads(lock.address, other.address) {
                Likeness::Differ => {}
                _ if lock.is_shared && other.is_shared => problem = Problem::SharedLock,
                _ => return None,
            }
        }
    }
    let is_certain = likeness == Likeness::Same && spoiler.is_certain;
    Some(Clash { target, spoiler, problem, is_certain, threads })
}

/// A library may take a lock that it handed out, or that lies in one of its objects.
fn may_be_taken_unseen(facts: &Facts, lock: &Lock, target: &Instance, is_imported: bool) -> bool {
    let base = lock.address.base;
    let is_inside = || {
        base != Base::Global
            && target.bindings.iter().flatten().any(|bound| bound.value.base == base)
    };
    lock.is_librarys
        || is_imported
            && (is_inside() || matches!(facts.program.loads.root(lock.address), Base::Result(_)))
}
