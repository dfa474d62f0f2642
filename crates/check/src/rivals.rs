//! Finds, for a target, a spoiler that nothing keeps out of it: no order, no lock and no other object.

use contractmon_core::contract::{self, Clause};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::{
    Facts, Scope,
    dismissal::Dismissal,
    frames::{Frames, Point},
    handshakes::Handshakes,
    locks::{Lock, LockSet},
    points_to::Likeness,
    ranking::{self, Ranking},
    report::{Caveat, Problem},
    sequences::Instance,
    term::{Base, Term},
    threads::{Actors, ThreadIndex},
    unify::{self, Bindings},
};

/// A spoiler that can run inside a target.
#[derive(Clone, Copy)]
pub(crate) struct Clash<'a> {
    pub(crate) target: &'a Instance,
    pub(crate) spoiler: &'a Instance,
    pub(crate) problem: Problem,
    pub(crate) is_certain: bool,
    /// `None` where the scope does not tell threads apart.
    pub(crate) threads: Option<[ThreadIndex; 2]>,
    pub(crate) caveat: Option<Caveat>,
    /// A `suppress` line covers one of its sides.
    pub(crate) is_suppressed: bool,
}

impl Clash<'_> {
    /// Of the ways to reach one place, the report shows one that is not suppressed, one with no
    /// caveat, the surest, and then the one with no lock.
    pub(crate) fn weight(&self) -> u8 {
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
    /// Those of them that get there by a short way.
    near: Actors,
    handshakes: Handshakes,
}

/// A spoiler that stands for all those which would get the same verdict.
struct Rival<'a> {
    spoiler: &'a Instance,
    company: Company,
}

/// Spoilers of one standing, indexed by what one of their variables stands for. A target then meets
/// only those that may be on its own object, and not every spoiler of the program.
#[derive(Default)]
struct Tier<'a> {
    rivals: Vec<Rival<'a>>,
    /// By the variable's value, and by each object that the value is seen to be.
    by_value: FxHashMap<Term, Vec<usize>>,
    /// Those whose value may be any object.
    untraced: Vec<usize>,
}

/// Tiers are searched in this order, so that a lesser spoiler does not hide a greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Standing {
    is_suppressed: bool,
    caveat: Option<Caveat>,
}

/// The spoilers of one clause.
pub(crate) struct Rivals<'a> {
    frames: &'a Frames<'a>,
    clause: &'a Clause,
    dismissal: Dismissal<'a>,
    ranking: Ranking<'a>,
    /// The variable that the tiers are indexed by, if every spoiler binds an object to one.
    key: Option<usize>,
    tiers: Vec<(Standing, Tier<'a>)>,
    handshakes: FxHashMap<[Point; 2], Handshakes>,
    /// Targets that differ only in where they are get the same verdict.
    verdicts: FxHashMap<(&'a Bindings, &'a LockSet, Company), Option<Clash<'a>>>,
}

impl<'a> Rivals<'a> {
    pub(crate) fn new(
        frames: &'a Frames<'a>,
        clause: &'a Clause,
        spoilers: impl Iterator<Item = &'a Instance>,
    ) -> Self {
        let mut spoilers = Vec::from_iter(spoilers);
        let key = (0..clause.variables.len())
            .find(|&variable| spoilers.iter().all(|own| object_of(own, variable).is_some()));
        // A target that leaves the variable free is spoiled on any object.
        let is_tied = |&variable: &usize| {
            let own = contract::Term::Variable(variable);
            clause
                .rule
                .lists()
                .into_iter()
                .flatten()
                .all(|call| call.terms().any(|term| *term == own))
        };
        spoilers.retain(|spoiler| !is_alone(frames, spoiler, key.filter(is_tied)));
        let mut all = Self {
            frames,
            clause,
            dismissal: Dismissal::new(frames, clause),
            ranking: Ranking::new(frames, clause),
            key,
            tiers: Vec::new(),
            handshakes: FxHashMap::default(),
            verdicts: FxHashMap::default(),
        };
        let mut kinds = FxHashSet::default();
        for spoiler in spoilers {
            let (company, is_imported) = (all.company_of(spoiler), is_imported(frames, spoiler));
            let is_remote = frames.is_wary
                && company.near == Actors::default()
                && company.near != company.actors;
            let standing = Standing {
                is_suppressed: all.dismissal.covers_instance(spoiler),
                caveat: all.ranking.of_spoiler(spoiler).or(is_remote.then_some(Caveat::Remote)),
            };
            let kind = (&spoiler.bindings, &spoiler.locks, company.clone(), is_imported, standing);
            if kinds.insert(kind) {
                all.add(standing, Rival { spoiler, company });
            }
        }
        all
    }

    fn add(&mut self, standing: Standing, rival: Rival<'a>) {
        let at = self.tiers.binary_search_by_key(&standing, |tier| tier.0).unwrap_or_else(|gap| {
            self.tiers.insert(gap, (standing, Tier::default()));
            gap
        });
        let (tier, points_to) = (&mut self.tiers[at].1, self.frames.facts.points_to);
        let index = tier.rivals.len();
        let value = self.key.and_then(|variable| object_of(rival.spoiler, variable));
        if let Some(value) = value {
            let objects = points_to.seen_objects(value).filter(|&object| object != value);
            objects.chain([value]).for_each(|at| tier.by_value.entry(at).or_default().push(index));
        }
        if value.is_none_or(|value| !points_to.is_resolved(value)) {
            tier.untraced.push(index);
        }
        tier.rivals.push(rival);
    }

    fn company_of(&mut self, instance: &Instance) -> Company {
        let (frames, span) = (self.frames, instance.span);
        let actors = frames.actors_between(span);
        let handshakes =
            self.handshakes.entry(span).or_insert_with(|| Handshakes::around(frames, span));
        Company { near: actors.near(), actors, handshakes: handshakes.clone() }
    }

    /// The clash to report for `target`, if it has any.
    pub(crate) fn against(&mut self, target: &'a Instance) -> Option<Clash<'a>> {
        if is_alone(self.frames, target, self.key) {
            return None;
        }
        let kind = (&target.bindings, &target.locks, self.company_of(target));
        let verdict = self.verdicts.get(&kind).copied().unwrap_or_else(|| {
            let verdict = self.tiers.iter().find_map(|(standing, tier)| {
                let clash = self.surest(target, &kind.2, tier)?;
                Some(Clash { is_suppressed: standing.is_suppressed, ..clash })
            });
            *self.verdicts.entry(kind).or_insert(verdict)
        })?;
        let clash = Clash {
            target,
            is_certain: verdict.is_certain && target.is_certain,
            is_suppressed: verdict.is_suppressed || self.dismissal.covers_instance(target),
            ..verdict
        };
        Some(Clash { caveat: self.ranking.of_clash(&clash), ..clash })
    }

    /// The first that is certain, or else the first, with those on the target's own object first.
    fn surest(&self, target: &'a Instance, ours: &Company, tier: &Tier<'a>) -> Option<Clash<'a>> {
        let points_to = self.frames.facts.points_to;
        let meet =
            |index: usize| clash(self.frames, self.clause, target, ours, &tier.rivals[index]);
        let Some(value) = self.key.and_then(|variable| object_of(target, variable)) else {
            return first_certain((0..tier.rivals.len()).filter_map(meet));
        };
        if points_to.is_private(value) {
            return None;
        }
        let objects = points_to.seen_objects(value).filter(|&object| object != value);
        let alike = [value].into_iter().chain(objects).filter_map(|at| tier.by_value.get(&at));
        first_certain(alike.flatten().copied().filter_map(meet)).or_else(|| {
            match points_to.is_resolved(value) {
                true => tier.untraced.iter().copied().find_map(meet),
                false => (0..tier.rivals.len()).find_map(meet),
            }
        })
    }
}

/// A target is compared with this many spoilers that clash, in the hope of one that is certain.
const MAX_CLASHES_WEIGHED: usize = 256;

fn first_certain<'a>(clashes: impl Iterator<Item = Clash<'a>>) -> Option<Clash<'a>> {
    let rank = |clash: &Clash| (clash.caveat.is_none(), clash.is_certain);
    let mut best: Option<Clash> = None;
    for clash in clashes.take(MAX_CLASHES_WEIGHED) {
        if rank(&clash) == (true, true) {
            return Some(clash);
        }
        best = best.filter(|best| rank(best) >= rank(&clash)).or(Some(clash));
    }
    best
}

/// What a variable stands for, unless it is free or is compared as text.
fn object_of(instance: &Instance, variable: usize) -> Option<Term> {
    instance.bindings[variable].filter(|bound| !bound.leaf.is_text()).map(|bound| bound.value)
}

/// Whether no other thread can get at the instance's values while it runs.
fn is_alone(frames: &Frames, instance: &Instance, key: Option<usize>) -> bool {
    let points = || instance.events.iter().map(|event| event.point);
    let object = key.and_then(|variable| object_of(instance, variable));
    points().all(|point| frames.is_alone(point))
        || object.is_some_and(|object| points().all(|point| frames.is_unshared(point, object)))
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
    let &Rival { spoiler, company: ref theirs } = rival;
    let facts = frames.facts;
    let can_meet = |[in_target, in_spoiler]: [ThreadIndex; 2]| {
        !awaits_once(facts, in_spoiler, target) && !awaits_once(facts, in_target, spoiler)
    };
    let mut caveat = None;
    let threads = match facts.scope {
        Scope::Program => {
            Some(facts.threads.rivals(&ours.near, &theirs.near, can_meet).or_else(|| {
                caveat = Some(Caveat::Remote);
                facts.threads.rivals(&ours.actors, &theirs.actors, can_meet)
            })?)
        }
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
    let is_untraced =
        || likeness != Likeness::Same && ranking::is_untraced(frames, target, spoiler);
    let caveat = caveat.or_else(|| is_untraced().then_some(Caveat::Untraced));
    let is_certain = likeness == Likeness::Same && spoiler.is_certain;
    Some(Clash { target, spoiler, problem, is_certain, threads, caveat, is_suppressed: false })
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
