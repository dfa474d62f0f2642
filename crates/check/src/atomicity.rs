//! Checks a `contract` clause: looks for a spoiler that nothing keeps out of each target.

use std::collections::BTreeMap;

use contractmon_core::contract::{Automaton, Clause};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::report::{Caveat, ClauseSummary, Finding, Problem, Status};
use crate::{
    Facts, Scope, describe,
    dismissal::{self, Dismissal},
    frames::Frames,
    handshakes::Handshakes,
    locks::Lock,
    points_to::Likeness,
    sequences::{self, Instance, Side, Wanted},
    term::{Base, Site},
    threads::{Actors, ThreadIndex},
    unify,
};

/// Of the callers that put the same two calls together.
const MAX_CALLERS_SHOWN: usize = 16;

/// A spoiler that can run inside a target.
pub(crate) struct Clash<'a> {
    pub(crate) target: &'a Instance,
    pub(crate) spoiler: &'a Instance,
    pub(crate) problem: Problem,
    pub(crate) is_certain: bool,
    /// `None` where the scope does not tell threads apart.
    pub(crate) threads: Option<[ThreadIndex; 2]>,
    pub(crate) caveat: Option<Caveat>,
    /// A `suppress` line covers one of its sides.
    is_suppressed: bool,
}

impl Clash<'_> {
    /// Of the ways to reach one place, the report shows one that is not suppressed, the surest,
    /// and then the one with no lock.
    fn weight(&self) -> u8 {
        8 * u8::from(!self.is_suppressed)
            + 4 * u8::from(self.caveat.is_none())
            + 2 * u8::from(self.is_certain)
            + u8::from(self.problem == Problem::Unlocked)
    }
}

/// Who runs an instance, and what orders it with other threads.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Company {
    actors: Actors,
    handshakes: Handshakes,
}

/// A spoiler that stands for all those which would get the same verdict.
struct Rival<'a> {
    spoiler: &'a Instance,
    company: Company,
    is_suppressed: bool,
}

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
    let mut spoilers =
        sequences::find(frames, spoiler, clause.variables.len(), Side::Spoiler, Wanted::All);
    summary.spoilers = Some(places(&spoilers.instances));
    let stale = sequences::stale_spoilers(frames, clause, [target, spoiler]);
    spoilers.instances.extend(stale.instances);
    summary.cut_short = targets.was_cut_short || spoilers.was_cut_short || stale.was_cut_short;

    // Instances that differ only in where they are get the same verdict.
    let mut kinds = FxHashSet::default();
    let mut handshakes = FxHashMap::default();
    let mut company_of = |instance: &Instance| {
        let (span, mut actors) = (instance.span, frames.actors(instance.span[0]));
        actors.add(&frames.actors(span[1]));
        let handshakes = handshakes.entry(span).or_insert_with(|| Handshakes::around(frames, span));
        Company { actors, handshakes: handshakes.clone() }
    };
    let mut dismissal = Dismissal::new(frames, clause);
    let rivals: Vec<Rival> = (spoilers.instances.iter())
        .filter(|spoiler| !is_alone(frames, spoiler))
        .map(|spoiler| Rival {
            spoiler,
            company: company_of(spoiler),
            is_suppressed: dismissal.covers_instance(spoiler),
        })
        .filter(|Rival { spoiler, company, is_suppressed }| {
            kinds.insert((
                &spoiler.bindings,
                &spoiler.locks,
                company.clone(),
                is_imported(frames, spoiler),
                *is_suppressed,
            ))
        })
        .collect();
    let mut verdicts = FxHashMap::default();
    let mut best: FxHashMap<[Site; 4], (usize, Clash)> = FxHashMap::default();
    for (order, target) in targets.instances.iter().enumerate() {
        if is_alone(frames, target) {
            continue;
        }
        let kind = (&target.bindings, &target.locks, company_of(target));
        let verdict = verdicts.entry(kind).or_insert_with_key(|(.., ours)| {
            // A spoiler that is suppressed must not hide one that is not.
            [false, true].into_iter().find_map(|is_suppressed| {
                let rivals = rivals.iter().filter(|rival| rival.is_suppressed == is_suppressed);
                surest(rivals.filter_map(|rival| clash(frames, clause, target, ours, rival)))
            })
        });
        if let Some(verdict) = verdict {
            let clash = Clash {
                target,
                is_certain: verdict.is_certain && target.is_certain,
                is_suppressed: verdict.is_suppressed || dismissal.covers_instance(target),
                caveat: caveat(frames, clause, [target, verdict.spoiler]),
                ..*verdict
            };
            let place = place_of(frames, target);
            if best.get(&place).is_none_or(|(_, earlier)| clash.weight() > earlier.weight()) {
                best.insert(place, (order, clash));
            }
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

/// The first that is certain, or else the first.
fn surest<'a>(mut clashes: impl Iterator<Item = Clash<'a>>) -> Option<Clash<'a>> {
    let first = clashes.next()?;
    Some(if first.is_certain {
        first
    } else {
        clashes.find(|clash| clash.is_certain).unwrap_or(first)
    })
}

/// The first and last call, and the lowest common caller's calls that lead to them.
fn place_of(frames: &Frames, instance: &Instance) -> [Site; 4] {
    let (first, last) = (instance.events[0], instance.events[instance.events.len() - 1]);
    [instance.span[0], instance.span[1], first.point, last.point].map(|point| frames.site(point))
}

/// Whether no other thread can get at the instance's values while it runs.
fn is_alone(frames: &Frames, instance: &Instance) -> bool {
    instance.events.iter().all(|event| frames.is_alone(event.point))
}

fn caveat(frames: &Frames, clause: &Clause, sides: [&Instance; 2]) -> Option<Caveat> {
    let [target, spoiler] =
        sides.map(|side| Vec::from_iter(side.events.iter().map(|event| frames.site(event.point))));
    frames.facts.graph.program.caveat(clause, &target, &spoiler)
}

fn is_imported(frames: &Frames, instance: &Instance) -> bool {
    instance.events.iter().any(|event| frames.facts.graph.function(event.callee).is_import())
}

fn clash<'a>(
    frames: &Frames,
    clause: &Clause,
    target: &'a Instance,
    ours: &Company,
    rival: &Rival<'a>,
) -> Option<Clash<'a>> {
    let &Rival { spoiler, company: ref theirs, is_suppressed } = rival;
    let facts = frames.facts;
    let can_meet = |[in_target, in_spoiler]: [ThreadIndex; 2]| {
        !awaits_once(facts, in_spoiler, target) && !awaits_once(facts, in_target, spoiler)
    };
    let threads = match facts.scope {
        Scope::Program => Some(facts.threads.rivals(&ours.actors, &theirs.actors, can_meet)?),
        Scope::Unit | Scope::Function => None,
    };
    let likeness = unify::across_threads(facts, clause, &target.bindings, &spoiler.bindings);
    if likeness == Likeness::Differ || ours.handshakes.orders(&theirs.handshakes, facts) {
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
    Some(Clash { target, spoiler, problem, is_certain, threads, caveat: None, is_suppressed })
}

/// Whether `instance` is run once, by a call that `thread` or one of its ancestors makes too. That
/// call returns only when the instance is over, and is taken to come first.
fn awaits_once(facts: &Facts, thread: ThreadIndex, instance: &Instance) -> bool {
    let once = instance.locks.iter().filter_map(|lock| lock.runs_once);
    once.filter_map(|function| facts.callbacks.awaiting.get(&function)).any(|awaits| {
        let mut lineage = facts.threads.lineage(thread).map(|own| facts.threads.entries(own));
        lineage.any(|entries| entries.iter().any(|&entry| awaits[entry as usize]))
    })
}

/// A library may take a lock that it handed out, or that lies in one of its objects.
fn may_be_taken_unseen(facts: &Facts, lock: &Lock, target: &Instance, is_imported: bool) -> bool {
    let base = lock.address.base;
    let is_inside = || {
        base != Base::Global
            && target.bindings.iter().flatten().any(|bound| bound.value.base == base)
    };
    lock.is_used_by_library
        || is_imported
            && (is_inside() || matches!(facts.graph.loads.root(lock.address), Base::Result(_)))
}
