//! Finds the threads, by walking each one through the calls that lead to a start or a join.
//!
//! A walk carries the list of children that were started and not yet joined. A start adds to it,
//! and makes a new thread to be walked in its turn. A join takes one off. What the list holds at
//! each node is kept, and tells later which children may be running there.

use rustc_hash::FxHashMap;

use super::{
    Actor, Actors, Kind, Thread, ThreadIndex, ThreadSet, Threads, bit,
    unjoined::{Phase, Unjoined, add_started, running, unite},
};
use crate::{
    callbacks::{Callbacks, Handover},
    graph::{Function, Graph, Step, ThreadStart},
    order::postorder,
    points_to::PointsTo,
    role::Role,
    term::{Arguments, FunctionIndex, Term},
};

/// Beyond this, threads with one entry function are taken together.
const MANY_THREADS: usize = 48;
/// Beyond this they join the pool, since each thread adds to the work at every call that it reaches.
const MAX_THREADS: usize = 96;
const MAX_DEPTH: usize = 48;
const MAX_WALKS_PER_FUNCTION: usize = 32;
/// After this many nodes each function is walked once for a thread, and after twice as many, not at all.
const MAX_NODES: usize = 1 << 21;

/// The code that starts a task lets go of its own reference to it just after the start. That looks
/// like the future's destructor, but waits for nothing. This marks a start that it has yet to follow.
const JUST_STARTED: ThreadSet = 1 << (ThreadSet::BITS - 1);

impl Threads {
    /// `named` are entries that the user gave; any number of threads may be in each.
    pub(crate) fn find(
        graph: &Graph,
        points_to: &PointsTo,
        callbacks: &Callbacks,
        main: Option<FunctionIndex>,
        named: &[FunctionIndex],
    ) -> Self {
        let reaching = |wanted: fn(Role) -> bool| {
            let seeds = graph.indices().filter(|&index| wanted(graph.function(index).role));
            points_to.reaching(seeds.chain(callbacks.managers.iter().copied()))
        };
        let mut finder = Finder {
            graph,
            points_to,
            callbacks,
            spawns: reaching(|role| {
                matches!(role, Role::Spawns { .. } | Role::SpawnsMethod { .. })
            }),
            joins: reaching(|role| {
                matches!(role, Role::Joins | Role::JoinsTask | Role::ReleasesTask)
            }),
            threads: Self::default(),
            by_entry: FxHashMap::default(),
            left_over: Vec::new(),
            walked: 0,
            nodes: 0,
            walks: FxHashMap::default(),
        };
        if let Some(main) = main {
            let left_running = finder.add_root(main, false);
            finder.threads.around_main =
                Some([Actors::of(0), Actors([Actor::new(0, left_running)].into())]);
        }
        let given = callbacks.threaded.values().flat_map(|handover| &handover.callbacks);
        finder.pool(
            named
                .iter()
                .copied()
                .chain(
                    given.map(|own| own.function).filter(|own| !finder.by_entry.contains_key(own)),
                )
                .collect(),
        );
        let mut left_over = Vec::new();
        for entry in graph.indices().filter(|&entry| points_to.is_thread_entry(entry)) {
            match finder.threads.all.len() {
                _ if finder.has(entry) => {}
                MAX_THREADS.. => left_over.push(entry),
                _ => _ = finder.add_root(entry, false),
            }
        }
        left_over.append(&mut finder.left_over);
        finder.pool(left_over);
        finder.threads.vouched = named.iter().chain(&callbacks.surely_threaded).copied().collect();
        finder.threads
    }
}

/// Whether `node` calls one of the functions that are marked.
fn leads_to(marked: &[bool], function: &Function, node: u32) -> bool {
    function
        .call_at(node)
        .is_some_and(|call| call.callees.iter().any(|&callee| marked[callee as usize]))
}

struct Finder<'a> {
    graph: &'a Graph<'a>,
    points_to: &'a PointsTo<'a>,
    callbacks: &'a Callbacks,
    /// For each function, whether it can lead to a start, and to a join.
    spawns: Vec<bool>,
    joins: Vec<bool>,
    threads: Threads,
    /// The threads that start in each function.
    by_entry: FxHashMap<FunctionIndex, Vec<ThreadIndex>>,
    /// The entries that were started when there was no room for another thread.
    left_over: Vec<FunctionIndex>,
    /// How many of the threads have been walked.
    walked: usize,
    nodes: usize,
    /// For the current thread: the arguments and children that each function was walked with.
    walks: FxHashMap<FunctionIndex, Vec<Walk>>,
}

/// What one call of a function did to the running children.
struct Walk {
    arguments: Arguments,
    before: Unjoined,
    after: Unjoined,
}

impl Finder<'_> {
    /// Lets any number of threads run in each of `entries`.
    fn pool(&mut self, entries: Vec<FunctionIndex>) {
        let pooled = &mut self.threads.pooled;
        pooled.extend(entries);
        pooled.sort_unstable();
        pooled.dedup();
        if let (Some(&first), None) = (pooled.first(), self.threads.pool) {
            self.threads.pool = Some(self.threads.all.len());
            self.add_root(first, true);
        }
    }

    /// Whether some thread starts in `entry`.
    fn has(&self, entry: FunctionIndex) -> bool {
        self.by_entry.contains_key(&entry) || self.threads.pooled.binary_search(&entry).is_ok()
    }

    /// Returns the children that it leaves running.
    fn add_root(&mut self, entry: FunctionIndex, is_many: bool) -> ThreadSet {
        let starts_beside = if is_many { bit(self.threads.all.len()) } else { 0 };
        self.by_entry.entry(entry).or_default().push(self.threads.all.len());
        self.threads.all.push(Thread {
            entry,
            argument: Term::UNKNOWN,
            parent: None,
            starts_beside,
            kind: Kind::Plain,
        });
        let mut left_running = None;
        while let Some(thread) = self.threads.all.get(self.walked) {
            let arguments = thread.arguments(self.graph);
            self.walks.clear();
            for entry in self.threads.entries(self.walked).to_vec() {
                if self.spawns[entry as usize] {
                    let unjoined = self.walk(entry, arguments.clone(), Unjoined::new(), 0);
                    left_running.get_or_insert(running(&unjoined));
                }
            }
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
        let function = self.graph.function(index);
        let walks = self.walks.entry(index).or_default();
        if let Some(Walk { after, .. }) =
            walks.iter().find(|walk| walk.arguments == arguments && walk.before == unjoined)
        {
            return after.clone();
        }
        let limit = [MAX_WALKS_PER_FUNCTION, 1].get(self.nodes / MAX_NODES).copied().unwrap_or(0);
        if depth == MAX_DEPTH || walks.len() >= limit || function.nodes.is_empty() {
            return unjoined;
        }
        self.nodes += function.nodes.len();
        let memo = walks.len();
        walks.push(Walk {
            arguments: arguments.clone(),
            before: unjoined.clone(),
            after: unjoined.clone(),
        });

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
        // Threads are walked in order, so the list stays sorted.
        let by_thread = self.threads.phases.entry(index).or_default();
        if by_thread.last().is_none_or(|(thread, _)| *thread != self.walked) {
            by_thread.push((self.walked, Vec::new()));
        }
        let last = by_thread.len() - 1;
        let phases = &mut by_thread[last].1;
        phases.resize(children.len(), 0);
        phases.iter_mut().zip(children).for_each(|(phases, children)| *phases |= children);
        let after = at_exit.unwrap_or(on_entry).unjoined;
        self.walks.entry(index).or_default()[memo].after = after.clone();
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
        let (graph, function) = (self.graph, self.graph.function(index));
        let Some(call) = function.call_at(node) else { return unjoined };
        let restate = |term| graph.given(term, index, arguments);
        if let Some(ThreadStart { entry, argument, is_task }) = graph.thread_started_by(call) {
            let kind = if is_task { Kind::Task } else { Kind::Plain };
            let entries = self.points_to.functions(restate(entry)).into_iter();
            let started = entries.filter(|&entry| !graph.function(entry).nodes.is_empty()).fold(
                0,
                |set, entry| {
                    set | self
                        .start(entry, restate(argument), running(&unjoined), kind)
                        .map_or(0, bit)
                },
            );
            let mark = if kind == Kind::Task && started != 0 { JUST_STARTED } else { 0 };
            add_started(&mut unjoined, started | mark);
            return unjoined;
        }
        if let Some(Handover { library, callbacks: given }) =
            self.callbacks.threaded.get(&call.site)
        {
            for callback in given {
                let (data, kind) = (restate(callback.data), Kind::Library(*library));
                let Some(thread) = self.start(callback.function, data, running(&unjoined), kind)
                else {
                    continue;
                };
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
        if call.callees.iter().any(|&callee| graph.function(callee).role == Role::ReleasesTask) {
            if running(&unjoined) & JUST_STARTED == 0 {
                self.join(&mut unjoined, Kind::Task, self.is_in_loop(function, node, true));
            }
            unjoined.iter_mut().for_each(|set| *set &= !JUST_STARTED);
        }
        // Only one of the callees runs, so none sees the threads that another starts.
        let mut outcomes = Vec::new();
        for &callee in &call.callees {
            let mut own = unjoined.clone();
            match graph.function(callee).role {
                Role::ReleasesTask => continue,
                role @ (Role::Joins | Role::JoinsTask) => {
                    let kind = if role == Role::Joins { Kind::Plain } else { Kind::Task };
                    self.join(&mut own, kind, self.is_in_loop(function, node, true));
                }
                _ if self.spawns[callee as usize] || self.joins[callee as usize] => {
                    own = self.walk(callee, call.arguments.map(restate), own, depth + 1);
                }
                _ => continue,
            }
            outcomes.extend((own != unjoined).then_some(own));
        }
        let united = outcomes.into_iter().reduce(|mut all, own| {
            unite(&mut all, &own);
            all
        });
        unjoined = united.unwrap_or(unjoined);
        // A loop that joins threads, and starts none, joins all of their kind.
        if unjoined.len() < before.len() && self.is_in_loop(function, node, false) {
            for kind in [Kind::Plain, Kind::Task] {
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
    ) -> Option<ThreadIndex> {
        let (parent, all) = (self.walked, &mut self.threads.all);
        let ancestor = std::iter::successors(Some(parent), |&thread| all[thread].parent)
            .find(|&thread| all[thread].entry == entry);
        let is_crowded = all.len() >= MANY_THREADS;
        if all.len() >= MAX_THREADS && !self.by_entry.contains_key(&entry) {
            self.left_over.push(entry);
            return None;
        }
        let alike = self.by_entry.entry(entry).or_default();
        let earlier = alike.iter().copied().find(|&thread| {
            is_crowded || (all[thread].parent, all[thread].argument) == (Some(parent), argument)
        });
        let index = ancestor.or(earlier).unwrap_or_else(|| {
            alike.push(all.len());
            all.push(Thread { entry, argument, parent: Some(parent), starts_beside: 0, kind });
            all.len() - 1
        });
        let thread = &mut all[index];
        thread.starts_beside |= beside | if ancestor.is_some() { bit(index) } else { 0 };
        if thread.argument != argument {
            thread.argument = Term::UNKNOWN;
        }
        Some(index)
    }
}
