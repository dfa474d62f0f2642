//! For one clause: each function that leads to its calls, once for each set of arguments and locks.

use std::cell::RefCell;

use contractmon_core::contract::{CallPattern, short_name};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{
    Facts, Scope,
    callbacks::Callback,
    code::{Call, postorder},
    known,
    locks::{Lock, LockSet},
    term::{ARGUMENTS, ArgumentSet, Arguments, FunctionIndex, Site, Term},
    threads::Actors,
};

pub(crate) type FrameIndex = u32;

/// Beyond this a function's callers are taken together, which keeps the work polynomial.
const MAX_FRAMES_PER_FUNCTION: usize = 64;
/// A function of a few calls, such as a wrapper, is cheap to look at again.
const MAX_FRAMES_PER_WRAPPER: usize = 1024;
const WRAPPER_NODES: usize = 24;
/// The nodes of all frames: this many, and so many more for each node of the functions themselves.
const BASE_NODES: usize = 1 << 17;
const COPIES_PER_NODE: usize = 2;
const MAX_CALLERS_LOCKS: usize = 4;

pub(crate) struct Frame {
    pub(crate) function: FunctionIndex,
    arguments: Arguments,
    callers_locks: LockSet,
    actors: Actors,
    /// The calls that a sequence may return to.
    pub(crate) callers: Vec<Point>,
    /// In order of node.
    edges: Vec<Edge>,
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
    /// The arguments that matter, for each function that leads to a named one.
    relevant: FxHashMap<FunctionIndex, ArgumentSet>,
    known: FxHashMap<(FunctionIndex, Arguments, LockSet), FrameIndex>,
    counts: FxHashMap<FunctionIndex, usize>,
    units: RefCell<FxHashMap<FunctionIndex, String>>,
}

impl<'a> Frames<'a> {
    pub(crate) fn new(facts: &'a Facts<'a>, patterns: &[&CallPattern]) -> Self {
        let mut frames = Self {
            facts,
            all: Vec::new(),
            events: Vec::new(),
            nodes: 0,
            max_nodes: 0,
            named: facts.names.functions(patterns),
            relevant: FxHashMap::default(),
            known: FxHashMap::default(),
            counts: FxHashMap::default(),
            units: RefCell::default(),
        };
        let relevant = frames.find_relevant(patterns);
        let sizes = relevant.iter().map(|&function| facts.program.function(function).nodes.len());
        frames.max_nodes = BASE_NODES + COPIES_PER_NODE * sizes.sum::<usize>();
        if facts.scope == Scope::Program {
            for (index, thread) in facts.threads.all.iter().enumerate() {
                if let Some(root) = frames.enter(thread.entry, thread.arguments(), LockSet::new()) {
                    frames.all[root as usize].actors.add(&Actors::of(index));
                }
            }
            frames.enter_around_main();
        } else {
            for function in relevant {
                if facts.points_to.has_unseen_callers(function)
                    || facts.points_to.is_thread_entry(function)
                {
                    frames.enter(function, Arguments::default(), LockSet::new());
                }
            }
        }
        let mut expanded = 0;
        while expanded < frames.all.len() {
            frames.expand(expanded as FrameIndex);
            expanded += 1;
        }
        frames.spread_actors();
        frames
    }

    pub(crate) fn is_named(&self, function: FunctionIndex) -> bool {
        self.named.binary_search(&function).is_ok()
    }

    pub(crate) fn leads_to_named(&self, function: FunctionIndex) -> bool {
        self.relevant.contains_key(&function)
    }

    /// Enters the constructors and the exit handlers, which the main thread runs.
    fn enter_around_main(&mut self) {
        let Facts { callbacks, threads, .. } = *self.facts;
        let Some([before, after]) = threads.around_main.clone() else { return };
        let first =
            callbacks.at_start.iter().map(|&function| (function, Arguments::default(), &before));
        let last =
            callbacks.at_exit.iter().map(|handler| (handler.function, handler.arguments(), &after));
        for (function, arguments, actors) in first.chain(last) {
            if let Some(root) = self.enter(function, arguments, LockSet::new()) {
                self.all[root as usize].actors.add(actors);
            }
        }
    }

    /// A callback has its caller's thread and locks, but a sequence does not go on into it.
    fn enter_callback(&mut self, point: Point, callback: &Callback) {
        let mut held = self.held_before(point);
        held.extend(callback.once.map(|flag| Lock {
            address: self.restate(point.frame, flag),
            runs_once: Some(callback.function),
            ..Lock::default()
        }));
        let arguments = callback.arguments().map(|term| self.restate(point.frame, term));
        if let Some(to) = self.enter(callback.function, arguments, held) {
            let edge = Edge { node: point.node, to, is_in_scope: false };
            self.all[point.frame as usize].edges.push(edge);
        }
    }

    pub(crate) fn frame(&self, index: FrameIndex) -> &Frame {
        &self.all[index as usize]
    }

    pub(crate) fn call(&self, point: Point) -> Option<&'a Call> {
        self.facts.program.function(self.frame(point.frame).function).call_at(point.node)
    }

    pub(crate) fn site(&self, point: Point) -> Site {
        self.call(point).map_or(0, |call| call.site)
    }

    /// A term of the frame's function, in terms that hold outside it.
    pub(crate) fn restate(&self, index: FrameIndex, term: Term) -> Term {
        let frame = self.frame(index);
        self.facts.program.given(term, frame.function, &frame.arguments)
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
        if callees.len() > 1 {
            let given = self.facts.points_to.functions(self.restate(index, call.target));
            callees.retain(|callee| given.contains(callee));
        }
        callees
    }

    /// Returns the functions that lead to a named one, callers first.
    fn find_relevant(&mut self, patterns: &[&CallPattern]) -> Vec<FunctionIndex> {
        let Facts { program, points_to, names, locks, callbacks, .. } = *self.facts;
        let callers = |callee: u32| {
            let callers = points_to.callers[callee as usize].iter().map(|(caller, _)| *caller);
            let through_library = callbacks.run_from.get(&callee).into_iter().flatten().copied();
            callers.chain(through_library).filter(|&caller| {
                let mut symbols = program.function(caller).symbols.iter();
                !self.is_named(caller) && !symbols.any(|symbol| known::is_libc_machinery(symbol))
            })
        };
        let mut order = postorder(program.functions.len(), self.named.iter().copied(), callers);
        order.retain(|&function| !self.is_named(function));
        // Recursion leaves a callee's set unfinished, and then all of its arguments count.
        self.relevant.extend(order.iter().map(|&function| (function, ArgumentSet::MAX)));
        for &function in order.iter().rev() {
            let mut used = locks.arguments(function);
            for call in &program.function(function).calls {
                for callback in callbacks.inside.get(&call.site).into_iter().flatten() {
                    used |= program.loads.arguments_in(callback.data, function);
                }
                for &callee in &call.callees {
                    let own = patterns.iter().filter(|pattern| names.is(callee, pattern));
                    let read = own
                        .map(|pattern| names.registers_read(callee, pattern))
                        .reduce(|all, set| all | set);
                    let Some(wanted) = read.or_else(|| self.relevant.get(&callee).copied()) else {
                        continue;
                    };
                    let passed = (0..ARGUMENTS)
                        .filter(|index| wanted & 1 << index != 0)
                        .map(|index| call.arguments[index]);
                    let behind = call.memory.iter().map(|(_, value)| *value);
                    for term in passed.chain(behind).chain([call.target]) {
                        used |= program.loads.arguments_in(term, function);
                    }
                }
            }
            self.relevant.insert(function, used);
        }
        order
    }

    /// `None` if the function leads to no named one.
    fn enter(
        &mut self,
        function: FunctionIndex,
        arguments: Arguments,
        mut held: LockSet,
    ) -> Option<FrameIndex> {
        let used = *self.relevant.get(&function)?;
        let arguments = std::array::from_fn(|index| {
            if used & 1 << index != 0 { arguments[index] } else { Term::UNKNOWN }
        });
        // The unknown lock stands for any, so it can hide a finding and cannot cause one.
        let any_lock = || LockSet::from_slice(&[Lock::default()]);
        if held.len() > MAX_CALLERS_LOCKS {
            held = any_lock();
        }
        let mut key = (function, arguments, held);
        let count = self.counts.entry(function).or_default();
        let size = self.facts.program.function(function).nodes.len();
        let limit =
            if size <= WRAPPER_NODES { MAX_FRAMES_PER_WRAPPER } else { MAX_FRAMES_PER_FUNCTION };
        if (*count >= limit || self.nodes > self.max_nodes) && !self.known.contains_key(&key) {
            key =
                (function, Arguments::default(), if key.2.is_empty() { key.2 } else { any_lock() });
        }
        Some(*self.known.entry(key).or_insert_with_key(|(_, arguments, held)| {
            *count += 1;
            self.nodes += size;
            self.all.push(Frame {
                function,
                arguments: *arguments,
                callers_locks: held.clone(),
                actors: Actors::default(),
                callers: Vec::new(),
                edges: Vec::new(),
            });
            self.all.len() as FrameIndex - 1
        }))
    }

    fn expand(&mut self, frame: FrameIndex) {
        let function = self.frame(frame).function;
        for (node, call) in self.facts.program.function(function).call_nodes() {
            let point = Point { frame, node };
            let callbacks = self.facts.callbacks.inside.get(&call.site).into_iter().flatten();
            callbacks.for_each(|callback| self.enter_callback(point, callback));
            for callee in self.callees(frame, call) {
                if self.is_named(callee) {
                    self.events.push(Event { point, callee });
                } else if self.relevant.contains_key(&callee) {
                    let is_in_scope = self.is_in_scope(function, callee);
                    let arguments = match is_in_scope {
                        true => call.arguments.map(|term| self.restate(frame, term)),
                        false => Arguments::default(),
                    };
                    let Some(to) = self.enter(callee, arguments, self.held_before(point)) else {
                        continue;
                    };
                    self.all[frame as usize].edges.push(Edge { node, to, is_in_scope });
                    self.all[to as usize].callers.extend(is_in_scope.then_some(point));
                }
            }
        }
    }

    fn is_in_scope(&self, caller: FunctionIndex, callee: FunctionIndex) -> bool {
        match self.facts.scope {
            Scope::Program => true,
            Scope::Function => false,
            Scope::Unit => {
                let mut units = self.units.borrow_mut();
                for function in [caller, callee] {
                    units.entry(function).or_insert_with(|| self.unit_of(function));
                }
                units[&caller] == units[&callee]
            }
        }
    }

    /// The class or namespace, else the source file, else the whole binary.
    fn unit_of(&self, function: FunctionIndex) -> String {
        let program = self.facts.program;
        match short_name(&program.name(function)).rsplit_once("::") {
            Some((class, _)) => class.to_owned(),
            None => {
                let start = program.function(function).code.start;
                let dwarf = program.binary.dwarf().ok().flatten();
                let outermost = dwarf.and_then(|dwarf| dwarf.inline_stack(start).pop());
                outermost.and_then(|(_, file, _)| file).unwrap_or_default()
            }
        }
    }

    fn spread_actors(&mut self) {
        let mut work: std::collections::BTreeSet<FrameIndex> =
            (0..self.all.len() as FrameIndex).collect();
        while let Some(frame) = work.pop_first() {
            for index in 0..self.frame(frame).edges.len() {
                let Edge { node, to, .. } = self.frame(frame).edges[index];
                let actors = self.actors(Point { frame, node });
                if self.all[to as usize].actors.add(&actors) {
                    work.insert(to);
                }
            }
        }
    }
}
