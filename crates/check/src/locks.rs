//! Which locks are held at each call, in each function's own terms.
//!
//! Where paths disagree, the later operation wins. Paths nearly always disagree because two
//! branches test one condition, as in `if (threaded) lock(); ...; if (threaded) unlock();`, and
//! this reads them as they are meant. Loops are taken to leave locks as they found them.

mod holding;

use std::rc::Rc;

use contractmon_core::{
    contract::{self, CallPattern, Contracts, LockKey, Rule},
    value::Value,
};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

pub(crate) use self::holding::Holding;
use self::holding::{Acquire, Release, Tracked, merge};
use crate::{
    graph::{Call, Graph, Step},
    names::Names,
    points_to::{Likeness, PointsTo},
    progress::Progress,
    role::Role,
    term::{ArgumentSet, Base, FunctionIndex, Outcome, Term},
};

/// Of each kind, in a function's summary.
const MAX_LOCKS: usize = 6;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Lock {
    pub(crate) address: Term,
    pub(crate) is_shared: bool,
    /// A library's functions may take it inside, unseen.
    pub(crate) is_used_by_library: bool,
    /// It is the flag of a `pthread_once` or its like, held while that runs this function.
    pub(crate) runs_once: Option<FunctionIndex>,
}

pub(crate) type LockSet = SmallVec<[Lock; 2]>;

/// What a call does to its caller's locks: first the releases, then the acquires.
#[derive(Clone, Default)]
struct Effect {
    releases: Vec<Release>,
    acquires: Vec<Acquire>,
    /// Every lock that it takes, however briefly.
    takes: Vec<Lock>,
}

impl Effect {
    fn take(&mut self, lock: Lock) {
        match self.takes.len() {
            _ if self.takes.contains(&lock) => {}
            // The unknown lock stands for all that do not fit.
            MAX_LOCKS => self.takes[0] = Lock::default(),
            _ => self.takes.push(lock),
        }
    }

    fn is_empty(&self) -> bool {
        self.acquires.is_empty() && self.releases.is_empty()
    }
}

#[derive(Default)]
struct FunctionLocks {
    /// For each node. Empty if the function does nothing with locks.
    before: Vec<Option<Rc<Holding>>>,
    /// What stays held throughout each call that releases something.
    during: FxHashMap<u32, Holding>,
    effect: Effect,
    arguments: ArgumentSet,
}

pub(crate) struct Locks<'a> {
    graph: &'a Graph<'a>,
    points_to: &'a PointsTo<'a>,
    names: &'a Names,
    contracts: &'a Contracts,
    functions: Vec<FunctionLocks>,
    /// The addresses of the locks that are built on a plain mutex.
    composites: Vec<Term>,
}

impl<'a> Locks<'a> {
    pub(crate) fn new(
        graph: &'a Graph<'a>,
        points_to: &'a PointsTo<'a>,
        names: &'a Names,
        contracts: &'a Contracts,
        progress: &Progress,
    ) -> Self {
        let functions = graph.indices().map(|_| FunctionLocks::default()).collect();
        let unlockers =
            graph.indices().filter(|&index| graph.function(index).role == Role::UnlocksComposite);
        let calls = unlockers.flat_map(|index| &points_to.callers[index as usize]);
        let composites = calls.map(|caller| caller.call.arguments[0]).collect();
        let mut locks = Self { graph, points_to, names, contracts, functions, composites };
        for (done, function) in graph.bottom_up().into_iter().enumerate() {
            progress.step("following locks", done, graph.functions.len());
            locks.functions[function as usize] = locks.follow(function);
        }
        locks
    }

    pub(crate) fn before(&self, function: FunctionIndex, node: u32) -> Option<&Holding> {
        self.functions[function as usize].before.get(node as usize)?.as_deref()
    }

    /// `None` if the call at `node` releases nothing.
    pub(crate) fn during(&self, function: FunctionIndex, node: u32) -> Option<&Holding> {
        self.functions[function as usize].during.get(&node)
    }

    /// The arguments that the function's locks are found through.
    pub(crate) fn arguments(&self, function: FunctionIndex) -> ArgumentSet {
        self.functions[function as usize].arguments
    }

    /// Whether a call of it leaves the caller with other locks than before.
    pub(crate) fn changes_locks(&self, function: FunctionIndex) -> bool {
        !self.functions[function as usize].effect.is_empty()
    }

    /// Whether the call leaves its caller holding `lock`.
    pub(crate) fn acquires(&self, call: &Call, lock: Lock) -> bool {
        self.effect(call).acquires.iter().any(|acquire| acquire.lock == lock)
    }

    /// The locks that `callee` takes inside, in the caller's terms.
    pub(crate) fn taken_inside(&self, call: &Call, callee: FunctionIndex) -> Vec<Lock> {
        self.summarised(call, callee).takes
    }

    /// All that is held, given the callers' locks and a way to restate the function's own.
    pub(crate) fn resolve(
        &self,
        holding: Option<&Holding>,
        callers: &[Lock],
        restate: impl Fn(Term) -> Term,
    ) -> LockSet {
        let mut held = LockSet::from_slice(callers);
        let tracked = holding.map_or(&[][..], |holding| &holding.0);
        for release in tracked.iter().filter_map(|tracked| tracked.callers) {
            let release = Release { address: restate(release.address), ..release };
            if let Some(index) = self.meant_by(release, held.iter().map(|lock| Some(lock.address)))
            {
                held.remove(index);
            }
        }
        for own in tracked.iter().filter(|tracked| tracked.depth > 0) {
            let lock = Lock { address: restate(own.acquire.lock.address), ..own.acquire.lock };
            if !held.contains(&lock) {
                held.push(lock);
            }
        }
        held
    }

    /// Which of the candidates a release lets go of.
    fn meant_by(
        &self,
        release: Release,
        candidates: impl Iterator<Item = Option<Term>>,
    ) -> Option<usize> {
        let least = if release.is_sure { Likeness::Maybe } else { Likeness::Same };
        let ranked = candidates.enumerate().filter_map(|(index, candidate)| {
            Some((self.points_to.compare(candidate?, release.address), index))
        });
        ranked.filter(|(likeness, _)| *likeness >= least).max().map(|(_, index)| index)
    }

    /// Of several callees, any may take its locks, but only what all of them do to the caller's counts.
    fn effect(&self, call: &Call) -> Effect {
        let each = call.callees.iter().map(|&callee| self.effect_of(call, callee));
        let united = each.reduce(|mut all, other| {
            all.releases.retain(|own| other.releases.contains(own));
            all.acquires.retain(|own| other.acquires.iter().any(|theirs| theirs.lock == own.lock));
            other.takes.into_iter().for_each(|lock| all.take(lock));
            all
        });
        let effect = united.unwrap_or_default();
        match call.is_indirect() && self.graph.guesses.contains_key(&call.site) {
            true => Effect { takes: effect.takes, ..Effect::default() },
            false => effect,
        }
    }

    fn effect_of(&self, call: &Call, callee: FunctionIndex) -> Effect {
        let plain = |address| Lock { address, ..Lock::default() };
        let acquiring = |lock, attempt| Effect {
            releases: Vec::new(),
            acquires: vec![Acquire { lock, attempt }],
            takes: vec![lock],
        };
        let releasing = |address| vec![Release { address, is_sure: true }];
        let waiting =
            |address| Effect { releases: releasing(address), ..acquiring(plain(address), None) };
        let attempt =
            |success: Option<i32>| success.map(|result| Outcome { call: call.site, result });
        let first = call.arguments[0];
        let function = self.graph.function(callee);
        let mut described = Effect::default();
        for clause in self.contracts.clauses.iter().filter(|_| function.is_named) {
            let Rule::Lock { acquires, releases, shared, lock } = &clause.rule else { continue };
            let fits = |pattern: &&CallPattern| self.can_fit(call, callee, pattern);
            // A wait is on both sides.
            if let Some(pattern) = releases.iter().find(fits) {
                described.releases = releasing(self.lock_of(call, callee, pattern, lock));
            }
            if let Some(pattern) = acquires.iter().find(fits) {
                let address = self.lock_of(call, callee, pattern, lock);
                let attempt = match pattern.result {
                    contract::Term::Literal(Value::Int(success)) => {
                        Some(Outcome { call: call.site, result: success as i32 })
                    }
                    _ => None,
                };
                let acquired = acquiring(Lock { is_shared: *shared, ..plain(address) }, attempt);
                described = Effect { releases: described.releases, ..acquired };
            }
        }
        if !described.is_empty() {
            return described;
        }
        match function.role {
            Role::Locks { shared, success } => {
                acquiring(Lock { is_shared: shared, ..plain(first) }, attempt(success))
            }
            Role::LocksLibrary { success } => {
                acquiring(Lock { is_used_by_library: true, ..plain(first) }, attempt(success))
            }
            // An inlined timed attempt locks the inner mutex, sets a flag and unlocks again. The
            // flag cannot be seen, so the inner mutex is taken to stay locked in its place.
            Role::UnlocksPart if self.is_composite(first) => Effect::default(),
            Role::Unlocks | Role::UnlocksPart | Role::UnlocksComposite => {
                Effect { releases: releasing(first), ..Effect::default() }
            }
            Role::Waits { lock } => waiting(call.arguments[lock]),
            Role::WaitsOnGuard { guard } => {
                waiting(self.graph.load_at(call, call.arguments[guard]))
            }
            _ => self.summarised(call, callee),
        }
    }

    fn is_composite(&self, address: Term) -> bool {
        self.composites.iter().any(|&own| self.points_to.compare(own, address) == Likeness::Same)
    }

    /// Whether no constant argument rules the pattern out, as in `set_lock(L, 1) .. set_lock(L, 0)`.
    fn can_fit(&self, call: &Call, callee: FunctionIndex, pattern: &CallPattern) -> bool {
        self.names.admits(self.graph, call, callee, pattern)
            && self.names.operands(self.graph, call, callee, pattern).all(|operand| {
                match (operand.pattern, operand.value.base) {
                    (contract::Term::Literal(Value::Int(wanted)), Base::Number) => {
                        *wanted as i32 == operand.value.offset
                    }
                    _ => true,
                }
            })
    }

    fn lock_of(
        &self,
        call: &Call,
        callee: FunctionIndex,
        pattern: &CallPattern,
        key: &LockKey,
    ) -> Term {
        let variable = match key {
            LockKey::Variable(variable) => *variable,
            // Taking all rows of a table for one lock can only lose a finding.
            LockKey::Variables(set) => set.trailing_zeros() as usize,
            LockKey::Named(name) => return named_lock(self.contracts, name),
        };
        self.names.value_of(self.graph, call, callee, pattern, variable)
    }

    fn summarised(&self, call: &Call, callee: FunctionIndex) -> Effect {
        let mut effect = self.functions[callee as usize].effect.clone();
        let addresses = (effect.releases.iter_mut().map(|release| &mut release.address))
            .chain(effect.acquires.iter_mut().map(|acquire| &mut acquire.lock.address))
            .chain(effect.takes.iter_mut().map(|lock| &mut lock.address));
        addresses.for_each(|address| *address = self.graph.in_caller(*address, callee, call));
        effect
    }

    fn follow(&self, index: FunctionIndex) -> FunctionLocks {
        let function = self.graph.function(index);
        let mut found = FunctionLocks::default();
        let mut effects = FxHashMap::default();
        for (node, call) in function.call_nodes() {
            let effect = self.effect(call);
            for &lock in &effect.takes {
                found.arguments |= self.graph.loads.arguments_in(lock.address, index);
                found.effect.take(lock);
            }
            if !effect.is_empty() {
                effects.insert(node, effect);
            }
        }
        if effects.is_empty() {
            return found;
        }
        found.before = vec![None; function.nodes.len()];
        found.before[0] = Some(Rc::default());
        let mut at_exit = None;
        for (node, step) in (0..).zip(&function.nodes) {
            let mut holding = found.before[node as usize].clone().unwrap_or_default();
            if let Some(effect) = effects.get(&node) {
                let holding = Rc::make_mut(&mut holding);
                for &release in &effect.releases {
                    found.arguments |= self.graph.loads.arguments_in(release.address, index);
                    self.release(holding, release, node);
                }
                if !effect.releases.is_empty() {
                    found.during.insert(node, holding.clone());
                }
                effect.acquires.iter().for_each(|&acquire| holding.acquire(acquire, node));
            }
            match step.step {
                Step::Assume(assumption) => Rc::make_mut(&mut holding).assume(assumption, node),
                Step::Return => merge(&mut at_exit, &holding),
                _ => {}
            }
            for &next in step.next.iter().filter(|&&next| next > node) {
                merge(&mut found.before[next as usize], &holding);
            }
        }
        let tracked = at_exit.as_ref().map_or(&[][..], |holding| &holding.0);
        let held = tracked.iter().filter(|tracked| tracked.depth > 0);
        found.effect.acquires = held.map(|tracked| tracked.acquire).take(MAX_LOCKS).collect();
        let only_releases = found.effect.takes.is_empty();
        let released = tracked.iter().filter_map(|tracked| tracked.callers).take(MAX_LOCKS);
        found.effect.releases = released
            .map(|release| Release { is_sure: release.is_sure && only_releases, ..release })
            .collect();
        found
    }

    fn release(&self, holding: &mut Holding, release: Release, node: u32) {
        let address = |tracked: &Tracked| tracked.acquire.lock.address;
        let exact = holding.0.iter().position(|tracked| address(tracked) == release.address);
        let held = holding.0.iter().map(|tracked| (tracked.depth > 0).then(|| address(tracked)));
        // A guard's destructor seems to release again what the guard has let go of already.
        match exact.or_else(|| self.meant_by(release, held)) {
            Some(index) => {
                let tracked = &mut holding.0[index];
                (tracked.depth, tracked.changed_at) = (tracked.depth.saturating_sub(1), node);
            }
            None => holding.track(Tracked {
                acquire: Acquire {
                    lock: Lock { address: release.address, ..Lock::default() },
                    attempt: None,
                },
                depth: 0,
                changed_at: node,
                callers: Some(release),
            }),
        }
    }
}

/// The lock that `lock` clauses with no variables know by `name`.
pub(crate) fn named_lock(contracts: &Contracts, name: &str) -> Term {
    let first = contracts.clauses.iter().position(
        |clause| matches!(&clause.rule, Rule::Lock { lock: LockKey::Named(own), .. } if own == name),
    );
    first.map_or(Term::UNKNOWN, |index| Term { base: Base::NamedLock, offset: index as i32 })
}
