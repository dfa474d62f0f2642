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
    term::{ArgumentSet, Arguments, FunctionIndex, Site, Term},
    threads::Actors,
};

pub(crate) type FrameIndex = u32;

/// A function, as one set of callers sees it.
pub(crate) struct Frame {
    pub(crate) function: FunctionIndex,
    arguments: Arguments,
    callers_locks: LockSet,
    /// It is a function of the clause's `within`, or runs inside one. True of all without `within`.
    pub(crate) is_within: bool,
    /// It is a function that runs alone, or runs inside one.
    is_alone: bool,
    /// It is reached through a call whose callee is an unsure guess.
    pub(crate) is_unsure: bool,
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
    held: LockSet,
    setting: Setting,
}

/// What a frame inherits from its callers, besides values and locks.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Setting {
    is_within: bool,
    is_alone: bool,
    is_unsure: bool,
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
        self.facts.threads.at(&frame.actors, frame.function, point.node)
    }

    /// Whether no other thread can get at what the call works on.
    pub(crate) fn is_alone(&self, point: Point) -> bool {
        self.frame(point.frame).is_alone || self.facts.graph.program.is_alone(self.site(point))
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

    /// Narrows an indirect call down to the function that this frame was given.
    pub(crate) fn callees(&self, index: FrameIndex, call: &Call) -> SmallVec<[FunctionIndex; 2]> {
        let mut callees = call.callees.clone();
        let Facts { graph, points_to, .. } = *self.facts;
        let is_guessed = call.is_indirect() && graph.guesses.contains_key(&call.site);
        if callees.len() > 1 || is_guessed {
            let pointer = self.restate(index, call.destination);
            let given = match call.is_listed() {
                true => points_to.methods(self.restate(index, call.arguments[0]), call),
                false if pointer == call.destination => None,
                // Where this frame's pointer leads is a better guide than the call's form.
                false => Some(points_to.functions(pointer))
                    .filter(|given| !is_guessed || !given.is_empty()),
            };
            callees.retain(|callee| given.as_ref().is_none_or(|given| given.contains(callee)));
        }
        callees
    }
}
