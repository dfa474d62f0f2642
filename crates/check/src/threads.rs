//! The program's threads, and which of them can run at the same time.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{
    callbacks::{Callbacks, Library},
    code::{Function, Program, Step, postorder},
    known::Role,
    points_to::PointsTo,
    term::{Arguments, FunctionIndex, Term},
};

pub(crate) type ThreadIndex = usize;
/// Threads beyond its width share bits, which only makes more of them seem to overlap.
type ThreadSet = u128;

/// Beyond this, threads with one entry function are taken together.
const MAX_THREADS: usize = 96;
const MAX_DEPTH: usize = 48;
const MAX_WALKS_PER_FUNCTION: usize = 32;
/// After this many nodes each function is walked once for a thread, and after twice as many, not at all.
const MAX_NODES: usize = 1 << 21;
const MAX_UNJOINED: usize = 16;

/// `std::async` lets go of its own reference to the shared state just after the start. That looks
/// like the future's destructor, but waits for nothing. This marks a start that it has yet to follow.
const JUST_STARTED: ThreadSet = 1 << (ThreadSet::BITS - 1);

fn bit(thread: ThreadIndex) -> ThreadSet {
    1 << (thread % ThreadSet::BITS as usize)
}

pub(crate) struct Thread {
    pub(crate) entry: FunctionIndex,
    pub(crate) argument: Term,
    /// `None` for `main`, and for a thread whose start no path was seen to reach.
    parent: Option<ThreadIndex>,
    /// The parent's children that may be running when it starts, itself among them.
    starts_beside: ThreadSet,
    kind: Kind,
}

/// What started a thread, which says what waits for it.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Plain,
    Async,
    /// It stands for any number of the library's threads, all in one callback.
    Library(Library),
}

/// Who may run a piece of code: each thread, with its children that may be running then.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Actors(SmallVec<[(ThreadIndex, ThreadSet); 1]>);

impl Actors {
    pub(crate) fn of(thread: ThreadIndex) -> Self {
        Self([(thread, 0)].into())
    }

    /// Returns whether that added anything.
    pub(crate) fn add(&mut self, other: &Self) -> bool {
        let before = self.clone();
        for &(thread, children) in &other.0 {
            match self.0.binary_search_by_key(&thread, |(own, _)| *own) {
                Ok(index) => self.0[index].1 |= children,
                Err(index) => self.0.insert(index, (thread, children)),
            }
        }
        *self != before
    }

    pub(crate) fn threads(&self) -> impl Iterator<Item = ThreadIndex> {
        self.0.iter().map(|(thread, _)| *thread)
    }
}

#[derive(Default)]
pub(crate) struct Threads {
    pub(crate) all: Vec<Thread>,
    /// For the functions that start or join threads: the running children before each node.
    phases: FxHashMap<(ThreadIndex, FunctionIndex), Vec<ThreadSet>>,
    /// The main thread as it is before `main` and after it, if there is one.
    pub(crate) around_main: Option<[Actors; 2]>,
}

impl Threads {
    /// `named` are entries that the user gave; any number of threads may be in each.
    pub(crate) fn find(
        program: &Program,
        points_to: &PointsTo,
        callbacks: &Callbacks,
        main: Option<FunctionIndex>,
        named: &[FunctionIndex],
    ) -> Self {
        let reaching = |wanted: fn(Role) -> bool| {
            let seeds = program.indices().filter(|&index| wanted(program.function(index).role));
            points_to.reaching(seeds.chain(callbacks.managers.iter().copied()))
        };
        let mut finder = Finder {
            program,
            points_to,
            callbacks,
            spawns: reaching(|role| matches!(role, Role::Spawns { .. } | Role::SpawnsStdThread)),
            joins: reaching(|role| {
                matches!(role, Role::Joins | Role::JoinsAsync | Role::ReleasesAsync)
            }),
            threads: Self::default(),
            walked: 0,
            nodes: 0,
            walks: FxHashMap::default(),
        };
        if let Some(main) = main {
            let left_running = finder.add_root(main, false);
            finder.threads.around_main = Some([Actors::of(0), Actors([(0, left_running)].into())]);
        }
        for &entry in named {
            finder.add_root(entry, true);
        }
        for callback in callbacks.threaded.values().flat_map(|(_, given)| given) {
            if finder.threads.all.iter().all(|thread| thread.entry != callback.function) {
                finder.add_root(callback.function, true);
            }
        }
        for entry in program.indices().filter(|&entry| points_to.is_thread_entry(entry)) {
            if finder.threads.all.iter().all(|thread| thread.entry != entry) {
                finder.add_root(entry, false);
            }
        }
        finder.threads
    }

    /// The actors at `node`, given those that enter its function.
    pub(crate) fn at(&self, actors: &Actors, function: FunctionIndex, node: u32) -> Actors {
        let phase = |&(thread, children): &(ThreadIndex, ThreadSet)| {
            (
                thread,
                self.phases.get(&(thread, function)).map_or(children, |all| all[node as usize]),
            )
        };
        Actors(actors.0.iter().map(phase).collect())
    }

    /// A thread of each that can run at the same time as the other, and that `can_meet` allows.
    pub(crate) fn rivals(
        &self,
        left: &Actors,
        right: &Actors,
        can_meet: impl Fn([ThreadIndex; 2]) -> bool,
    ) -> Option<[ThreadIndex; 2]> {
        let mut pairs =
            left.0.iter().flat_map(|&left| right.0.iter().map(move |&right| (left, right)));
        pairs
            .find(|&(left, right)| self.overlap(left, right) && can_meet([left.0, right.0]))
            .map(|(left, right)| [left.0, right.0])
    }

    /// The thread, its parent, and so on.
    pub(crate) fn lineage(&self, thread: ThreadIndex) -> impl Iterator<Item = ThreadIndex> {
        std::iter::successors(Some(thread), |&thread| self.all[thread].parent)
    }

    fn of_kind(&self, kind: Kind) -> ThreadSet {
        let own = self.all.iter().enumerate().filter(|(_, thread)| thread.kind == kind);
        own.fold(0, |set, (index, _)| set | bit(index))
    }

    fn overlap(&self, left: (ThreadIndex, ThreadSet), right: (ThreadIndex, ThreadSet)) -> bool {
        let lineage = |thread| {
            let mut line: SmallVec<[ThreadIndex; 4]> = self.lineage(thread).collect();
            line.reverse();
            line
        };
        let (lefts, rights) = (lineage(left.0), lineage(right.0));
        let common = lefts.iter().zip(&rights).take_while(|(left, right)| left == right).count();
        let beside = |one: ThreadIndex, other| self.all[one].starts_beside & bit(other) != 0;
        common == 0
            || lefts[..common].iter().any(|&ancestor| beside(ancestor, ancestor))
            || match (lefts.get(common), rights.get(common)) {
                (Some(&one), Some(&other)) => beside(one, other) || beside(other, one),
                (None, Some(&child)) => left.1 & bit(child) != 0,
                (Some(&child), None) => right.1 & bit(child) != 0,
                (None, None) => false,
            }
    }
}

/// The threads that were started and not joined, oldest first. Handles are counted, not followed.
type Unjoined = SmallVec<[ThreadSet; 2]>;

#[derive(Clone)]
struct Phase {
    unjoined: Unjoined,
    changed_at: Option<u32>,
    was_joined: bool,
}

impl Phase {
    /// A later join wins, because a loop that joins threads runs as often as the one that starts them.
    fn merge(&mut self, other: &Self) {
        let (mut later, earlier): (Self, &Self) = match self.changed_at >= other.changed_at {
            true => (self.clone(), other),
            false => (other.clone(), &*self),
        };
        if !later.was_joined {
            later.unjoined.resize(later.unjoined.len().max(earlier.unjoined.len()), 0);
            later
                .unjoined
                .iter_mut()
                .zip(&earlier.unjoined)
                .for_each(|(own, theirs)| *own |= theirs);
        }
        *self = later;
    }
}

fn running(unjoined: &Unjoined) -> ThreadSet {
    unjoined.iter().fold(0, |all, set| all | set)
}

fn add_started(unjoined: &mut Unjoined, started: ThreadSet) {
    match unjoined.len() {
        MAX_UNJOINED => unjoined[0] |= started,
        _ => unjoined.push(started),
    }
}

/// Whether `node` calls one of the functions that are marked.
fn leads_to(marked: &[bool], function: &Function, node: u32) -> bool {
    function
        .call_at(node)
        .is_some_and(|call| call.callees.iter().any(|&callee| marked[callee as usize]))
}

struct Finder<'a> {
    program: &'a Program<'a>,
    points_to: &'a PointsTo<'a>,
    callbacks: &'a Callbacks,
    /// For each function, whether it can lead to a start, and to a join.
    spawns: Vec<bool>,
    joins: Vec<bool>,
    threads: Threads,
    /// How many of the threads have been walked.
    walked: usize,
    nodes: usize,
    /// For the current thread: the arguments and children that each function was walked with.
    walks: FxHashMap<FunctionIndex, Vec<(Arguments, Unjoined, Unjoined)>>,
}

impl Finder<'_> {
    /// Returns the children that it leaves running.
    fn add_root(&mut self, entry: FunctionIndex, is_many: bool) -> ThreadSet {
        let starts_beside = if is_many { bit(self.threads.all.len()) } else { 0 };
        self.threads.all.push(Thread {
            entry,
            argument: Term::UNKNOWN,
            parent: None,
            starts_beside,
            kind: Kind::Plain,
        });
        let mut left_running = None;
        while let Some(thread) = self.threads.all.get(self.walked) {
            let (entry, arguments) = (thread.entry, thread.arguments());
            self.walks.clear();
            let unjoined = self.walk(entry, arguments, Unjoined::new(), 0);
            left_running.get_or_insert(running(&unjoined));
            self.walked += 1;
        }
        left_running.unwrap_or(0)
    }

    fn walk(
        &mut self,
        index: FunctionIndex,
        arguments: Arguments,
        unjoined: Unjoined,
        depth: usize,
    ) -> Unjoined {
        let function = self.program.function(index);
        let walks = self.walks.entry(index).or_default();
        if let Some((.., after)) =
            walks.iter().find(|walk| (walk.0, &walk.1) == (arguments, &unjoined))
        {
            return after.clone();
        }
        let limit = [MAX_WALKS_PER_FUNCTION, 1].get(self.nodes / MAX_NODES).copied().unwrap_or(0);
        if depth == MAX_DEPTH || walks.len() >= limit || function.nodes.is_empty() {
            return unjoined;
        }
        self.nodes += function.nodes.len();
        let memo = walks.len();
        walks.push((arguments, unjoined.clone(), unjoined.clone()));

        let on_entry = Phase { unjoined, changed_at: None, was_joined: false };
        let add = |slot: &mut Option<Phase>, phase: &Phase| match slot {
            Some(own) => own.merge(phase),
            None => *slot = Some(phase.clone()),
        };
        let mut looped: Vec<Option<Phase>> = vec![None; function.nodes.len()];
        let mut children = vec![0; function.nodes.len()];
        let mut at_exit = None;
        // The second pass sees what an earlier turn of a loop left running.
        for _ in 0..2 {
            let mut before = std::mem::replace(&mut looped, vec![None; function.nodes.len()]);
            add(&mut before[0], &on_entry);
            at_exit = None;
            for (node, step) in (0..).zip(&function.nodes) {
                let Some(mut phase) = before[node as usize].take() else { continue };
                children[node as usize] |= running(&phase.unjoined);
                let after = self.step(index, &arguments, node, phase.unjoined.clone(), depth);
                let only_joins = leads_to(&self.joins, function, node)
                    && !leads_to(&self.spawns, function, node);
                // On the first pass a loop of joins may find nothing to join yet.
                if after != phase.unjoined || only_joins {
                    let was_joined = after.len() < phase.unjoined.len()
                        || after.is_empty()
                        || running(&phase.unjoined) & !running(&after) == JUST_STARTED;
                    phase = Phase { unjoined: after, changed_at: Some(node), was_joined };
                }
                if step.step == Step::Return {
                    add(&mut at_exit, &phase);
                }
                for &next in &step.next {
                    add(
                        &mut (if next > node { &mut before } else { &mut looped })[next as usize],
                        &phase,
                    );
                }
            }
        }
        let known = self.threads.phases.entry((self.walked, index)).or_default();
        known.resize(children.len(), 0);
        known.iter_mut().zip(children).for_each(|(known, children)| *known |= children);
        let after = at_exit.unwrap_or(on_entry).unjoined;
        self.walks.entry(index).or_default()[memo].2 = after.clone();
        after
    }

    fn step(
        &mut self,
        index: FunctionIndex,
        arguments: &Arguments,
        node: u32,
        mut unjoined: Unjoined,
        depth: usize,
    ) -> Unjoined {
        let (program, function) = (self.program, self.program.function(index));
        let Some(call) = function.call_at(node) else { return unjoined };
        let restate = |term| program.given(term, index, arguments);
        if let Some((entry, argument)) = program.thread_started_by(call) {
            let kind = if program.starts_async(call) { Kind::Async } else { Kind::Plain };
            let entries = self.points_to.functions(restate(entry)).into_iter();
            let started = entries.filter(|&entry| !program.function(entry).nodes.is_empty()).fold(
                0,
                |set, entry| {
                    set | bit(self.start(entry, restate(argument), running(&unjoined), kind))
                },
            );
            let mark = if kind == Kind::Async && started != 0 { JUST_STARTED } else { 0 };
            add_started(&mut unjoined, started | mark);
            return unjoined;
        }
        if let Some((library, given)) = self.callbacks.threaded.get(&call.site) {
            for callback in given {
                let (data, kind) = (restate(callback.data), Kind::Library(*library));
                let thread = self.start(callback.function, data, running(&unjoined), kind);
                self.threads.all[thread].starts_beside |= bit(thread);
                if running(&unjoined) & bit(thread) == 0 {
                    add_started(&mut unjoined, bit(thread));
                }
            }
        }
        if let Some(&library) = self.callbacks.waits.get(&call.site) {
            let done = self.threads.of_kind(Kind::Library(library));
            unjoined.retain(|set| *set & done == 0);
            return unjoined;
        }
        let before = unjoined.clone();
        if call.callees.iter().any(|&callee| program.function(callee).role == Role::ReleasesAsync) {
            if running(&unjoined) & JUST_STARTED == 0 {
                self.join(&mut unjoined, Kind::Async, self.is_in_loop(function, node, true));
            }
            unjoined.iter_mut().for_each(|set| *set &= !JUST_STARTED);
        }
        for &callee in &call.callees {
            match program.function(callee).role {
                Role::ReleasesAsync => {}
                role @ (Role::Joins | Role::JoinsAsync) => {
                    let kind = if role == Role::Joins { Kind::Plain } else { Kind::Async };
                    self.join(&mut unjoined, kind, self.is_in_loop(function, node, true));
                }
                _ if self.spawns[callee as usize] || self.joins[callee as usize] => {
                    unjoined = self.walk(callee, call.arguments.map(restate), unjoined, depth + 1);
                }
                _ => {}
            }
        }
        // A loop that joins threads, and starts none, joins all of their kind.
        if unjoined.len() < before.len() && self.is_in_loop(function, node, false) {
            for kind in [Kind::Plain, Kind::Async] {
                let count = |sets: &Unjoined| self.positions(sets, kind).len();
                if count(&unjoined) < count(&before) {
                    for position in self.positions(&unjoined, kind).into_iter().rev() {
                        unjoined.remove(position);
                    }
                }
            }
        }
        unjoined
    }

    /// Where the threads of one kind are in `unjoined`. One whose function is unknown is plain.
    fn positions(&self, unjoined: &Unjoined, kind: Kind) -> Vec<usize> {
        let own = self.threads.of_kind(kind);
        let fits = |set: ThreadSet| set & own != 0 || set == 0 && kind == Kind::Plain;
        (0..unjoined.len()).filter(|&position| fits(unjoined[position])).collect()
    }

    fn join(&self, unjoined: &mut Unjoined, kind: Kind, is_in_loop: bool) {
        let mut positions = self.positions(unjoined, kind);
        let Some(newest) = positions.pop().map(|position| unjoined.remove(position)) else {
            return;
        };
        // Outside a loop that starts threads, there is no telling which one was joined.
        if let Some(other) = positions.pop().filter(|_| !is_in_loop) {
            unjoined[other] |= newest;
        }
    }

    fn is_in_loop(&self, function: &Function, node: u32, may_spawn: bool) -> bool {
        let is_open = |node| may_spawn || !leads_to(&self.spawns, function, node);
        let next = |node: u32| {
            function.nodes[node as usize].next.iter().copied().filter(|&next| is_open(next))
        };
        postorder(function.nodes.len(), next(node), next).contains(&node)
    }

    fn start(
        &mut self,
        entry: FunctionIndex,
        argument: Term,
        beside: ThreadSet,
        kind: Kind,
    ) -> ThreadIndex {
        let (parent, all) = (self.walked, &mut self.threads.all);
        let ancestor = std::iter::successors(Some(parent), |&thread| all[thread].parent)
            .find(|&thread| all[thread].entry == entry);
        let is_crowded = all.len() >= MAX_THREADS;
        let earlier = all.iter().position(|thread| {
            thread.entry == entry
                && (is_crowded || (thread.parent, thread.argument) == (Some(parent), argument))
        });
        let index = ancestor.or(earlier).unwrap_or_else(|| {
            all.push(Thread { entry, argument, parent: Some(parent), starts_beside: 0, kind });
            all.len() - 1
        });
        let thread = &mut all[index];
        thread.starts_beside |= beside | if ancestor.is_some() { bit(index) } else { 0 };
        if thread.argument != argument {
            thread.argument = Term::UNKNOWN;
        }
        index
    }
}

impl Thread {
    pub(crate) fn arguments(&self) -> Arguments {
        // Which parameter brings a callback its data is up to the library.
        let is_given = |index| index == 0 || matches!(self.kind, Kind::Library(_));
        std::array::from_fn(|index| if is_given(index) { self.argument } else { Term::UNKNOWN })
    }
}
