//! The program's threads, and which of them can run at the same time.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{
    code::{Function, Program, Step, postorder},
    known::Role,
    points_to::PointsTo,
    term::{Arguments, FunctionIndex, Term},
};

pub(super) type ThreadIndex = usize;
/// Threads beyond its width share bits, which only makes more of them seem to overlap.
type ThreadSet = u128;

/// Beyond this, threads with one entry function are taken together.
const MAX_THREADS: usize = 96;
const MAX_DEPTH: usize = 48;
const MAX_WALKS_PER_FUNCTION: usize = 32;
/// After this many nodes each function is walked once for a thread, and after twice as many, not at all.
const MAX_NODES: usize = 1 << 21;
const MAX_UNJOINED: usize = 16;

fn bit(thread: ThreadIndex) -> ThreadSet {
    1 << (thread % ThreadSet::BITS as usize)
}

pub(super) struct Thread {
    pub(super) entry: FunctionIndex,
    pub(super) argument: Term,
    /// `None` for `main`, and for a thread whose start no path was seen to reach.
    parent: Option<ThreadIndex>,
    /// The parent's children that may be running when it starts, itself among them.
    starts_beside: ThreadSet,
}

/// Who may run a piece of code: each thread, with its children that may be running then.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Actors(SmallVec<[(ThreadIndex, ThreadSet); 1]>);

impl Actors {
    pub(super) fn of(thread: ThreadIndex) -> Self {
        Self([(thread, 0)].into())
    }

    /// Returns whether that added anything.
    pub(super) fn add(&mut self, other: &Self) -> bool {
        let before = self.clone();
        for &(thread, children) in &other.0 {
            match self.0.binary_search_by_key(&thread, |(own, _)| *own) {
                Ok(index) => self.0[index].1 |= children,
                Err(index) => self.0.insert(index, (thread, children)),
            }
        }
        *self != before
    }

    pub(super) fn threads(&self) -> impl Iterator<Item = ThreadIndex> {
        self.0.iter().map(|(thread, _)| *thread)
    }
}

#[derive(Default)]
pub(super) struct Threads {
    pub(super) all: Vec<Thread>,
    /// For the functions that start or join threads: the running children before each node.
    phases: FxHashMap<(ThreadIndex, FunctionIndex), Vec<ThreadSet>>,
}

impl Threads {
    /// `named` are entries that the user gave; any number of threads may be in each.
    pub(super) fn find(
        program: &Program,
        points_to: &PointsTo,
        main: Option<FunctionIndex>,
        named: &[FunctionIndex],
    ) -> Self {
        let reaching = |wanted: fn(Role) -> bool| {
            let seeds = program.indices().filter(|&index| wanted(program.function(index).role));
            points_to.reaching(seeds)
        };
        let mut finder = Finder {
            program,
            points_to,
            spawns: reaching(|role| matches!(role, Role::Spawns { .. } | Role::SpawnsStdThread)),
            joins: reaching(|role| role == Role::Joins),
            threads: Self::default(),
            walked: 0,
            nodes: 0,
            walks: FxHashMap::default(),
        };
        main.into_iter().for_each(|main| finder.add_root(main, false));
        named.iter().for_each(|&entry| finder.add_root(entry, true));
        for entry in program.indices().filter(|&entry| points_to.is_thread_entry(entry)) {
            if finder.threads.all.iter().all(|thread| thread.entry != entry) {
                finder.add_root(entry, false);
            }
        }
        finder.threads
    }

    /// The actors at `node`, given those that enter its function.
    pub(super) fn at(&self, actors: &Actors, function: FunctionIndex, node: u32) -> Actors {
        let phase = |&(thread, children): &(ThreadIndex, ThreadSet)| {
            (
                thread,
                self.phases.get(&(thread, function)).map_or(children, |all| all[node as usize]),
            )
        };
        Actors(actors.0.iter().map(phase).collect())
    }

    /// A thread of each that can run at the same time as the other.
    pub(super) fn rivals(&self, left: &Actors, right: &Actors) -> Option<[ThreadIndex; 2]> {
        let mut pairs =
            left.0.iter().flat_map(|&left| right.0.iter().map(move |&right| (left, right)));
        pairs
            .find(|&(left, right)| self.overlap(left, right))
            .map(|(left, right)| [left.0, right.0])
    }

    fn overlap(&self, left: (ThreadIndex, ThreadSet), right: (ThreadIndex, ThreadSet)) -> bool {
        let lineage = |thread| {
            let mut line: SmallVec<[ThreadIndex; 4]> =
                std::iter::successors(Some(thread), |&thread: &ThreadIndex| {
                    self.all[thread].parent
                })
                .collect();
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

/// Whether `node` calls one of the functions that are marked.
fn leads_to(marked: &[bool], function: &Function, node: u32) -> bool {
    function
        .call_at(node)
        .is_some_and(|call| call.callees.iter().any(|&callee| marked[callee as usize]))
}

struct Finder<'a> {
    program: &'a Program<'a>,
    points_to: &'a PointsTo<'a>,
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
    fn add_root(&mut self, entry: FunctionIndex, is_many: bool) {
        let starts_beside = if is_many { bit(self.threads.all.len()) } else { 0 };
        self.threads.all.push(Thread {
            entry,
            argument: Term::UNKNOWN,
            parent: None,
            starts_beside,
        });
        while let Some(thread) = self.threads.all.get(self.walked) {
            let (entry, arguments) = (thread.entry, thread.arguments());
            self.walks.clear();
            self.walk(entry, arguments, Unjoined::new(), 0);
            self.walked += 1;
        }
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
                    let was_joined = after.len() < phase.unjoined.len() || after.is_empty();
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
            let entries = self.points_to.functions(restate(entry)).into_iter();
            let started = entries
                .filter(|&entry| !program.function(entry).nodes.is_empty())
                .fold(0, |set, entry| {
                    set | bit(self.start(entry, restate(argument), running(&unjoined)))
                });
            match unjoined.len() {
                MAX_UNJOINED => unjoined[0] |= started,
                _ => unjoined.push(started),
            }
            return unjoined;
        }
        let before = unjoined.len();
        for &callee in &call.callees {
            if program.function(callee).role == Role::Joins {
                let newest = unjoined.pop().unwrap_or(0);
                // Outside a loop that starts threads, there is no telling which one was joined.
                if let Some(other) =
                    unjoined.last_mut().filter(|_| !self.is_in_loop(function, node, true))
                {
                    *other |= newest;
                }
            } else if self.spawns[callee as usize] || self.joins[callee as usize] {
                unjoined = self.walk(callee, call.arguments.map(restate), unjoined, depth + 1);
            }
        }
        if unjoined.len() < before && self.is_in_loop(function, node, false) {
            unjoined.clear();
        }
        unjoined
    }

    fn is_in_loop(&self, function: &Function, node: u32, may_spawn: bool) -> bool {
        let is_open = |node| may_spawn || !leads_to(&self.spawns, function, node);
        let next = |node: u32| {
            function.nodes[node as usize].next.iter().copied().filter(|&next| is_open(next))
        };
        postorder(function.nodes.len(), next(node), next).contains(&node)
    }

    fn start(&mut self, entry: FunctionIndex, argument: Term, beside: ThreadSet) -> ThreadIndex {
        let (parent, all) = (self.walked, &mut self.threads.all);
        let ancestor = std::iter::successors(Some(parent), |&thread| all[thread].parent)
            .find(|&thread| all[thread].entry == entry);
        let is_crowded = all.len() >= MAX_THREADS;
        let earlier = all.iter().position(|thread| {
            thread.entry == entry
                && (is_crowded || (thread.parent, thread.argument) == (Some(parent), argument))
        });
        let index = ancestor.or(earlier).unwrap_or_else(|| {
            all.push(Thread { entry, argument, parent: Some(parent), starts_beside: 0 });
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
    pub(super) fn arguments(&self) -> Arguments {
        std::array::from_fn(|index| if index == 0 { self.argument } else { Term::UNKNOWN })
    }
}
