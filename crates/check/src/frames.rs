//! For one clause: each function that leads to its calls, once for each set of arguments and locks.

mod build;

use std::cell::RefCell;

use contractmon_core::contract::VariableSet;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::{
    Facts, Scope,
    callbacks::GroupIndex,
    graph::Call,
    locks::LockSet,
    term::{ArgumentSet, Arguments, Base, FunctionIndex, Site, Store, Term},
    threads::Actors,
};

pub(crate) type FrameIndex = u32;

/// The words of its callers' stacks that say what a frame's indirect calls reach. One slot may hold
/// a different closure or object at each call, which [`crate::points_to`] cannot tell apart.
type Memory = Vec<Store>;

/// A function, as one set of callers sees it.
pub(crate) struct Frame {
    pub(crate) function: FunctionIndex,
    arguments: Arguments,
    memory: Memory,
    callers_locks: LockSet,
    /// It is a function of the clause's `within`, or runs inside one. True of all without `within`.
    pub(crate) is_within: bool,
    /// It is a function that runs alone, or runs inside one.
    is_alone: bool,
    /// It is reached through a call whose callee is an unsure guess.
    is_unsure: bool,
    /// Its arguments that are new objects, which no other thread can get at while it runs.
    unshared: ArgumentSet,
    actors: Actors,
    /// For a frame that the pool of threads reaches, an entry that leads to it.
    pub(crate) entry: Option<FunctionIndex>,
    /// The calls that a sequence may return to.
    pub(crate) callers: Vec<Point>,
    /// In order of node.
    edges: Vec<Edge>,
    callback_edges: Vec<CallbackEdge>,
}

/// What tells the frames of a clause apart.
#[derive(PartialEq, Eq, Hash)]
struct FrameKey {
    function: FunctionIndex,
    arguments: Arguments,
    memory: Memory,
    held: LockSet,
    setting: Setting,
}

/// What a frame inherits from its callers, besides values and locks.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Setting {
    is_within: bool,
    is_alone: bool,
    is_unsure: bool,
    unshared: ArgumentSet,
}

/// From a call of a library to what it may run. A sequence does not go on into a callback.
#[derive(Clone, Copy)]
struct CallbackEdge {
    node: u32,
    /// An index into [`Frames::dispatches`].
    to: usize,
}

/// The frames of a group of callbacks. All calls that run the group with the same locks and data
/// share one, so that the work is the sum of calls and callbacks and not their product.
struct Dispatch {
    frames: Vec<FrameIndex>,
    actors: Actors,
}

#[derive(PartialEq, Eq, Hash)]
struct DispatchKey {
    group: GroupIndex,
    held: LockSet,
    /// The calling frame, if a callback's data depends on that frame's arguments.
    caller: Option<FrameIndex>,
    setting: Setting,
}

/// A node of a frame's function.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Point {
    pub(crate) frame: FrameIndex,
    pub(crate) node: u32,
}

/// A call of a function that the clause names.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Event {
    pub(crate) point: Point,
    pub(crate) callee: FunctionIndex,
}

#[derive(Clone, Copy)]
struct Edge {
    node: u32,
    to: FrameIndex,
    is_in_scope: bool,
}

pub(crate) struct Frames<'a> {
    pub(crate) facts: &'a Facts<'a>,
    pub(crate) all: Vec<Frame>,
    pub(crate) events: Vec<Event>,
    /// In all frames together.
    pub(crate) nodes: usize,
    max_nodes: usize,
    /// In order. Calls made inside these are the library's own business.
    pub(crate) named: Vec<FunctionIndex>,
    /// The functions of the clause's `within`, in order, if it has one.
    scopes: Option<Vec<FunctionIndex>>,
    /// One function makes the first and the last call of a target.
    pub(crate) is_together: bool,
    pub(crate) is_of_pack: bool,
    /// The clause is a pack's, and the program has no types. Nearly any large program then seems to
    /// break it, so a finding needs better evidence than one of a clause that the user wrote for it.
    pub(crate) is_wary: bool,
    /// The clause's variables whose values a `drop` can end.
    pub(crate) droppable: VariableSet,
    /// The arguments that matter, for each function that leads to a named one.
    relevant: FxHashMap<FunctionIndex, ArgumentSet>,
    by_key: FxHashMap<FrameKey, FrameIndex>,
    dispatches: Vec<Dispatch>,
    dispatch_ids: FxHashMap<DispatchKey, usize>,
    counts: FxHashMap<FunctionIndex, usize>,
    units: RefCell<FxHashMap<FunctionIndex, String>>,
}

impl<'a> Frames<'a> {
    pub(crate) fn is_named(&self, function: FunctionIndex) -> bool {
        self.named.binary_search(&function).is_ok()
    }

    /// Whether a call of the function can hold a target.
    fn is_scope(&self, function: FunctionIndex) -> bool {
        self.scopes.as_ref().is_none_or(|scopes| scopes.binary_search(&function).is_ok())
    }

    pub(crate) fn leads_to_named(&self, function: FunctionIndex) -> bool {
        self.relevant.contains_key(&function)
    }

    pub(crate) fn frame(&self, index: FrameIndex) -> &Frame {
        &self.all[index as usize]
    }

    pub(crate) fn call(&self, point: Point) -> Option<&'a Call> {
        self.facts.graph.function(self.frame(point.frame).function).call_at(point.node)
    }

    pub(crate) fn site(&self, point: Point) -> Site {
        self.call(point).map(|call| call.site).unwrap_or_default()
    }

    /// A term of the frame's function, in terms that hold outside it.
    pub(crate) fn restate(&self, index: FrameIndex, term: Term) -> Term {
        let frame = self.frame(index);
        self.facts.graph.given(term, frame.function, &frame.arguments)
    }

    /// Likewise, for a pointer to code.
    fn restate_code(&self, index: FrameIndex, pointer: Term) -> Term {
        let Frame { function, arguments, memory, .. } = self.frame(index);
        let word_at = |at| memory.iter().find(|word| word.address == at).map(|word| word.value);
        self.facts.graph.loads.substitute(pointer, *function, arguments, &word_at)
    }

    pub(crate) fn held_before(&self, point: Point) -> LockSet {
        let (frame, locks) = (self.frame(point.frame), self.facts.locks);
        let holding = locks.before(frame.function, point.node);
        locks.resolve(holding, &frame.callers_locks, |term| self.restate(point.frame, term))
    }

    /// The locks that stay held throughout a call; `None` if it releases none.
    pub(crate) fn held_during(&self, point: Point) -> Option<LockSet> {
        let (frame, locks) = (self.frame(point.frame), self.facts.locks);
        let holding = locks.during(frame.function, point.node)?;
        Some(
            locks.resolve(Some(holding), &frame.callers_locks, |term| {
                self.restate(point.frame, term)
            }),
        )
    }

    pub(crate) fn actors(&self, point: Point) -> Actors {
        let frame = self.frame(point.frame);
        let actors = self.facts.threads.at(&frame.actors, frame.function, point.node);
        match actors.has_first() && self.facts.solitude.has_started(frame.function, point.node) {
            true => actors.being_first(false),
            false => actors,
        }
    }

    /// Those that run the calls from one point to another of the same frame.
    pub(crate) fn actors_between(&self, [first, last]: [Point; 2]) -> Actors {
        let mut actors = self.actors(first);
        actors.add(&self.actors(last));
        let may_start = |call| self.facts.solitude.may_start(call);
        match actors.has_first() && self.call(last).is_some_and(may_start) {
            true => actors.being_first(false),
            false => actors,
        }
    }

    /// Whether the call at `last` is the very end of `span`, and is written in the same function as
    /// its start and no higher up. Without lines, the order of the code stands for theirs.
    pub(crate) fn are_in_order(&self, span: [Point; 2], last: Site) -> bool {
        self.site(span[1]) == last && {
            let [from, to] = span.map(|point| self.facts.graph.program.locate(self.site(point)));
            match from.line.zip(to.line) {
                Some((first, last)) => from.function == to.function && first <= last,
                None => span[0].node <= span[1].node,
            }
        }
    }

    /// Whether no other thread can get at what the call works on.
    pub(crate) fn is_alone(&self, point: Point) -> bool {
        self.runs_alone(point) || self.facts.graph.program.is_alone(self.site(point))
    }

    /// The call's arguments that are new objects, which no other thread can get at while it runs.
    fn unshared_at(&self, point: Point) -> ArgumentSet {
        let own = self
            .call(point)
            .and_then(|call| Some((call, self.facts.graph.unshared.get(&call.site)?)));
        let Some((call, kept)) = own else { return ArgumentSet::NONE };
        let is_new = |argument: Term| match argument.base {
            Base::Parameter(_, index) => self.frame(point.frame).unshared.contains(index.into()),
            _ => true,
        };
        let new =
            call.arguments.iter().enumerate().filter(|&(at, own)| kept.contains(at) && is_new(own));
        new.fold(ArgumentSet::NONE, |set, (index, _)| set | ArgumentSet::of(index))
    }

    /// Whether the call is given `object` before any other thread can have it.
    pub(crate) fn is_unshared(&self, point: Point, object: Term) -> bool {
        let unshared = self.unshared_at(point);
        self.call(point).is_some_and(|call| {
            call.arguments
                .only(unshared)
                .iter()
                .any(|own| !own.is_unknown() && self.restate(point.frame, own).base == object.base)
        })
    }

    /// Whether no other thread runs beside the call, or beside anything that it calls.
    fn runs_alone(&self, point: Point) -> bool {
        let frame = self.frame(point.frame);
        frame.is_alone || self.facts.solitude.is_in_child(frame.function, point.node)
    }

    /// Whether two threads can be at the clause's calls at the same time.
    pub(crate) fn has_rivals(&self) -> bool {
        let mut all = Actors::default();
        for event in &self.events {
            all.add(&self.actors(event.point));
        }
        self.facts.scope != Scope::Program
            || self.facts.threads.rivals(&all, &all, |_| true).is_some()
    }

    /// The frame that a sequence goes on in, when `point` calls `callee`.
    pub(crate) fn entered(&self, point: Point, callee: FunctionIndex) -> Option<FrameIndex> {
        let edges = &self.frame(point.frame).edges;
        let from = &edges[edges.partition_point(|edge| edge.node < point.node)..];
        let mut here = from.iter().take_while(|edge| edge.node == point.node);
        here.find(|edge| edge.is_in_scope && self.frame(edge.to).function == callee)
            .map(|edge| edge.to)
    }

    /// Narrows an indirect call down to the functions that this frame was given.
    pub(crate) fn callees(&self, index: FrameIndex, call: &Call) -> SmallVec<[FunctionIndex; 2]> {
        let mut callees = call.callees.clone();
        if let Some(given) = self.given_callees(index, call) {
            callees.retain(|callee| given.contains(callee));
        }
        callees
    }

    /// `None` if the frame knows no more of the call than the whole program does.
    fn given_callees(
        &self,
        index: FrameIndex,
        call: &Call,
    ) -> Option<SmallVec<[FunctionIndex; 2]>> {
        let Facts { graph, points_to, .. } = *self.facts;
        if !call.is_indirect() || call.callees.len() < 2 && !graph.guesses.contains_key(&call.site)
        {
            return None;
        }
        if call.is_listed() {
            return points_to.methods(self.restate(index, call.arguments[0]), call);
        }
        let pointer = self.restate_code(index, call.destination);
        let given = (pointer != call.destination).then(|| points_to.functions(pointer))?;
        (!given.is_empty() || !matches!(pointer.base, Base::Load(_))).then_some(given)
    }

    /// Whether it rests on an unsure guess that the call is reached, or that it reaches its callee.
    pub(crate) fn is_unsure(&self, Event { point, callee }: Event) -> bool {
        let graph = self.facts.graph;
        self.frame(point.frame).is_unsure
            || self.call(point).is_some_and(|call| {
                graph.is_unsure(call.site, callee)
                    && (self.given_callees(point.frame, call))
                        .is_none_or(|given| graph.program.are_at_odds(&given))
            })
    }
}
