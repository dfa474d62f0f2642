//! Where a process has only one thread: before the first can have started, and just after a fork.

use std::{cell::RefCell, rc::Rc};

use rustc_hash::FxHashMap;

use crate::{
    graph::{Call, Function, Graph, Step},
    order::postorder,
    points_to::PointsTo,
    role::Role,
    term::FunctionIndex,
};

pub(crate) struct Solitude<'a> {
    graph: &'a Graph<'a>,
    points_to: &'a PointsTo<'a>,
    /// For each function, whether a call of it may start a thread, seen or unseen.
    may_start: Vec<bool>,
    /// For the functions asked about: whether a thread may have been started before each node.
    has_started: RefCell<FxHashMap<FunctionIndex, Rc<[bool]>>>,
    /// For the functions that fork: the nodes that only the child runs, while it has one thread.
    in_child: FxHashMap<FunctionIndex, Vec<bool>>,
}

impl<'a> Solitude<'a> {
    pub(crate) fn new(graph: &'a Graph<'a>, points_to: &'a PointsTo<'a>) -> Self {
        let starts = |&index: &FunctionIndex| {
            let function = graph.function(index);
            match function.role {
                Role::Spawns { .. } | Role::SpawnsMethod { .. } | Role::RunsOnce { .. } => true,
                // Only the C library's own functions are known to leave the program's alone.
                Role::Plain | Role::Constructs | Role::ConstructsChild if function.is_import() => {
                    function.library.is_none_or(|library| library.timing.is_some())
                }
                _ => function.calls.iter().any(|call| !points_to.is_call_followed(call)),
            }
        };
        let undecoded = graph.undecoded.iter().map(|own| own.function);
        let mut solitude = Self {
            graph,
            points_to,
            may_start: points_to.reaching(graph.indices().filter(starts).chain(undecoded)),
            has_started: RefCell::default(),
            in_child: FxHashMap::default(),
        };
        let forks = graph.indices().filter(|&index| graph.function(index).role == Role::Forks);
        for caller in forks.flat_map(|fork| &points_to.callers[fork as usize]) {
            let own = solitude.child_of(graph.function(caller.function), caller.call);
            let all = solitude.in_child.entry(caller.function).or_insert(vec![false; own.len()]);
            all.iter_mut().zip(own).for_each(|(all, own)| *all |= own);
        }
        solitude
    }

    pub(crate) fn may_start(&self, call: &Call) -> bool {
        !self.points_to.is_call_followed(call)
            || call.callees.iter().any(|&callee| self.may_start[callee as usize])
    }

    pub(crate) fn may_start_in(&self, function: FunctionIndex) -> bool {
        self.may_start[function as usize]
    }

    /// Whether the function may have started a thread by the time that it reaches `node`.
    pub(crate) fn has_started(&self, index: FunctionIndex, node: u32) -> bool {
        self.may_start_in(index) && {
            let function = self.graph.function(index);
            let mut known = self.has_started.borrow_mut();
            known.entry(index).or_insert_with(|| self.after_starts(function, |_| true).into())
                [node as usize]
        }
    }

    /// Whether only a forked child makes the call at `node`, and has no other thread throughout.
    pub(crate) fn is_in_child(&self, function: FunctionIndex, node: u32) -> bool {
        self.in_child.get(&function).is_some_and(|nodes| nodes[node as usize])
    }

    /// For each node, whether it can follow one that `counts`, and that may start a thread.
    fn after_starts(&self, function: &Function, counts: impl Fn(u32) -> bool) -> Vec<bool> {
        let starts = function.call_nodes().filter(|&(at, call)| counts(at) && self.may_start(call));
        reached(
            function,
            starts.flat_map(|(at, _)| function.nodes[at as usize].next.clone()),
            |_| true,
        )
    }

    fn child_of(&self, function: &Function, fork: &Call) -> Vec<bool> {
        // The parent gets the child's id, or -1.
        let in_parent = [1, -1].map(|result| {
            reached(function, [0], |step| match step {
                Step::Assume(own) if own.call == fork.site => own.allows(result),
                _ => true,
            })
        });
        let is_childs = |node: u32| in_parent.iter().all(|nodes| !nodes[node as usize]);
        let has_started = self.after_starts(function, is_childs);
        let is_alone = |node: u32| {
            is_childs(node)
                && !has_started[node as usize]
                && function.call_at(node).is_none_or(|call| !self.may_start(call))
        };
        (0..function.nodes.len() as u32).map(is_alone).collect()
    }
}

/// For each node, whether a path from `roots` leads to it through steps that it `passes`.
fn reached(
    function: &Function,
    roots: impl IntoIterator<Item = u32>,
    passes: impl Fn(Step) -> bool,
) -> Vec<bool> {
    let next = |node: u32| {
        let node = &function.nodes[node as usize];
        node.next.iter().copied().take(if passes(node.step) { usize::MAX } else { 0 })
    };
    let mut is_reached = vec![false; function.nodes.len()];
    postorder(is_reached.len(), roots, next)
        .into_iter()
        .for_each(|own| is_reached[own as usize] = true);
    is_reached
}
