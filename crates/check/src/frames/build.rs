//! Makes the frames of a clause, from the threads' entries down to the clause's calls.

use std::cell::RefCell;

use contractmon_core::contract::{CallPattern, Clause, short_name};
use rustc_hash::FxHashMap;

use super::{
    CallbackEdge, Dispatch, DispatchKey, Edge, Event, Frame, FrameIndex, FrameKey, Frames, Memory,
    Point, Setting,
};
use crate::{
    Facts, Scope,
    callbacks::GroupIndex,
    graph::Call,
    locks::{Lock, LockSet},
    order::postorder,
    term::{ArgumentSet, Arguments, Base, FunctionIndex, Store},
    threads::{Actors, ThreadIndex},
};

/// Beyond this a function's callers are taken together, which keeps the work polynomial.
const MAX_FRAMES_PER_FUNCTION: usize = 64;
/// A function of a few calls, such as a wrapper, is cheap to look at again.
const MAX_FRAMES_PER_WRAPPER: usize = 1024;
const WRAPPER_NODES: usize = 24;
const WRAPPER_CALLS: usize = 4;
const CHOICE_STEPS: u8 = 3;
/// The nodes of all frames: this many, and so many more for each node of the functions themselves.
const BASE_NODES: usize = 1 << 17;
const COPIES_PER_NODE: usize = 2;
const MAX_CALLERS_LOCKS: usize = 4;

impl<'a> Frames<'a> {
    pub(crate) fn new(facts: &'a Facts<'a>, clause: &Clause) -> Self {
        let patterns: &[_] = &Vec::from_iter(clause.rule.lists().into_iter().flatten());
        let scopes = Vec::from_iter(&clause.within);
        let mut frames = Self {
            facts,
            all: Vec::new(),
            events: Vec::new(),
            nodes: 0,
            max_nodes: 0,
            named: facts.names.functions(patterns),
            scopes: (!scopes.is_empty()).then(|| facts.names.functions(&scopes)),
            is_together: clause.is_together(),
            is_of_pack: clause.pack().is_some(),
            is_wary: facts.graph.is_untyped && clause.pack().is_some(),
            droppable: facts.contracts.droppable(clause),
            relevant: FxHashMap::default(),
            by_key: FxHashMap::default(),
            dispatches: Vec::new(),
            dispatch_ids: FxHashMap::default(),
            counts: FxHashMap::default(),
            units: RefCell::default(),
        };
        let relevant = frames.find_relevant(patterns);
        let sizes = relevant.iter().map(|&function| facts.graph.function(function).nodes.len());
        frames.max_nodes = BASE_NODES + COPIES_PER_NODE * sizes.sum::<usize>();
        if facts.scope == Scope::Program {
            for (index, thread) in facts.threads.all.iter().enumerate() {
                let is_pool = facts.threads.pool == Some(index);
                let is_first = frames.main_thread() == Some(index)
                    && !facts.graph.at_start.iter().any(|&own| facts.solitude.may_start_in(own));
                for &entry in facts.threads.entries(index) {
                    let arguments = thread.arguments(facts.graph);
                    let actors = match frames.is_wary && facts.threads.is_guess(index, entry) {
                        true => Actors::of(index).far(),
                        false => Actors::of(index).being_first(is_first),
                    };
                    if let Some(root) = frames.enter_root(entry, arguments) {
                        root.actors.add(&actors);
                        root.entry = root.entry.or(is_pool.then_some(entry));
                    }
                }
            }
            frames.enter_around_main();
        } else {
            for function in relevant {
                if facts.points_to.has_unseen_callers(function)
                    || facts.points_to.is_thread_entry(function)
                {
                    frames.enter_root(function, Arguments::default());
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

    fn main_thread(&self) -> Option<ThreadIndex> {
        self.facts.graph.main.map(|_| 0)
    }

    /// Enters the constructors and the exit handlers, which the main thread runs.
    fn enter_around_main(&mut self) {
        let Facts { graph, callbacks, threads, .. } = *self.facts;
        let [before, after] = threads.around_main.clone().unwrap_or_default();
        let first =
            callbacks.at_start.iter().map(|&function| (function, Arguments::default(), &before));
        let last = callbacks
            .at_exit
            .iter()
            .map(|handler| (handler.function, handler.arguments(graph), &after));
        for (function, arguments, actors) in first.chain(last) {
            if (graph.main.is_some() || graph.function(function).runs_alone)
                && let Some(root) = self.enter_root(function, arguments)
            {
                root.actors.add(actors);
            }
        }
    }

    fn enter_root(&mut self, function: FunctionIndex, arguments: Arguments) -> Option<&mut Frame> {
        let root =
            self.enter(function, arguments, Memory::new(), LockSet::new(), Setting::default())?;
        Some(&mut self.all[root as usize])
    }

    /// A callback has its caller's thread and locks.
    fn enter_callbacks(&mut self, point: Point, group: GroupIndex) {
        let Facts { graph, callbacks, .. } = *self.facts;
        let function = self.frame(point.frame).function;
        let is_own = callbacks.arguments_used(group, function) != ArgumentSet::NONE;
        let mut callees = self.call(point).into_iter().flat_map(|call| &call.callees);
        let &Frame { is_within, is_alone, is_unsure, .. } = self.frame(point.frame);
        let is_within = is_within || callees.any(|&callee| self.is_scope(callee));
        let key = DispatchKey {
            setting: Setting { is_within, is_alone, is_unsure, ..Setting::default() },
            group,
            held: self.held_before(point),
            caller: is_own.then_some(point.frame),
        };
        let to = self.dispatch_ids.get(&key).copied().unwrap_or(self.dispatches.len());
        self.all[point.frame as usize].callback_edges.push(CallbackEdge { node: point.node, to });
        if to < self.dispatches.len() {
            return;
        }
        let mut frames = Vec::new();
        for callback in &callbacks.groups[group].callbacks {
            let mut held = key.held.clone();
            held.extend(callback.once.map(|flag| Lock {
                address: self.restate(point.frame, flag),
                runs_once: Some(callback.function),
                ..Lock::default()
            }));
            let arguments = callback.arguments(graph).map(|term| self.restate(point.frame, term));
            frames.extend(self.enter(
                callback.function,
                arguments,
                Memory::new(),
                held,
                key.setting,
            ));
        }
        self.dispatch_ids.insert(key, to);
        self.dispatches.push(Dispatch { frames, actors: Actors::default() });
    }

    /// Returns the functions that lead to a named one, callers first.
    fn find_relevant(&mut self, patterns: &[&CallPattern]) -> Vec<FunctionIndex> {
        let Facts { graph, points_to, names, locks, callbacks, .. } = *self.facts;
        let callers = |callee: u32| {
            let callers = points_to.callers[callee as usize].iter().map(|caller| caller.function);
            let through_library = callbacks.run_from.get(&callee).into_iter().flatten().copied();
            callers.chain(through_library).filter(|&caller| {
                !self.is_named(caller) && !graph.function(caller).is_runtime_internal
            })
        };
        let mut order = postorder(graph.functions.len(), self.named.iter().copied(), callers);
        order.retain(|&function| !self.is_named(function));
        // Recursion leaves a callee's set unfinished, and then all of its arguments count.
        self.relevant.extend(order.iter().map(|&function| (function, ArgumentSet::ALL)));
        for &function in order.iter().rev() {
            let mut used = locks.arguments(function);
            for call in &graph.function(function).calls {
                for &group in callbacks.inside.get(&call.site).into_iter().flatten() {
                    used |= callbacks.arguments_used(group, function);
                }
                for &callee in &call.callees {
                    let own = patterns.iter().filter(|pattern| names.is(callee, pattern));
                    let read = own
                        .map(|pattern| names.arguments_read(callee, pattern))
                        .reduce(|all, set| all | set);
                    let Some(wanted) = read.or_else(|| self.relevant.get(&callee).copied()) else {
                        continue;
                    };
                    let passed = call.arguments.only(wanted);
                    let behind = call.memory.iter().map(|word| word.value);
                    let chooses = call.is_listed() && call.callees.len() > 1;
                    let chosen_by = if chooses { call.arguments[0] } else { call.destination };
                    for term in passed.iter().chain(behind).chain([chosen_by]) {
                        used |= graph.loads.arguments_in(term, function);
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
        mut memory: Memory,
        mut held: LockSet,
        callers: Setting,
    ) -> Option<FrameIndex> {
        let used = *self.relevant.get(&function)?;
        let arguments = arguments.only(used);
        memory.retain(|word| arguments.iter().any(|own| own.base == word.address.base));
        // The unknown lock stands for any, so it can hide a finding and cannot cause one.
        let any_lock = || LockSet::from_slice(&[Lock::default()]);
        if held.len() > MAX_CALLERS_LOCKS {
            held = any_lock();
        }
        let is_within = callers.is_within || self.is_scope(function);
        let is_alone = callers.is_alone || self.facts.graph.function(function).runs_alone;
        let unshared = callers.unshared & used;
        let setting = Setting { is_within, is_alone, unshared, ..callers };
        let mut key = FrameKey { function, arguments, memory, held, setting };
        let count = self.counts.entry(function).or_default();
        let size = self.facts.graph.function(function).nodes.len();
        let limit =
            if size <= WRAPPER_NODES { MAX_FRAMES_PER_WRAPPER } else { MAX_FRAMES_PER_FUNCTION };
        if (*count >= limit || self.nodes > self.max_nodes) && !self.by_key.contains_key(&key) {
            (key.arguments, key.memory) = Default::default();
            if !key.held.is_empty() {
                key.held = any_lock();
            }
        }
        Some(*self.by_key.entry(key).or_insert_with_key(
            |FrameKey { arguments, memory, held, .. }| {
                *count += 1;
                self.nodes += size;
                self.all.push(Frame {
                    function,
                    arguments: arguments.clone(),
                    memory: memory.clone(),
                    callers_locks: held.clone(),
                    is_within,
                    is_alone,
                    is_unsure: setting.is_unsure,
                    unshared,
                    entry: None,
                    actors: Actors::default(),
                    callers: Vec::new(),
                    edges: Vec::new(),
                    callback_edges: Vec::new(),
                });
                self.all.len() as FrameIndex - 1
            },
        ))
    }

    fn expand(&mut self, frame: FrameIndex) {
        let &Frame { function, is_within, .. } = self.frame(frame);
        for (node, call) in self.facts.graph.function(function).call_nodes() {
            let point = Point { frame, node };
            let groups = self.facts.callbacks.inside.get(&call.site).into_iter().flatten();
            groups.for_each(|&group| self.enter_callbacks(point, group));
            for callee in self.callees(frame, call) {
                if self.is_named(callee) {
                    self.events.push(Event { point, callee });
                } else if self.relevant.contains_key(&callee) {
                    let is_in_scope = self.is_in_scope(function, callee);
                    let arguments = match is_in_scope {
                        true => call.arguments.map(|term| self.restate(frame, term)),
                        false => Arguments::default(),
                    };
                    let is_unsure = self.is_unsure(Event { point, callee });
                    let setting = Setting {
                        is_within,
                        is_alone: self.runs_alone(point),
                        is_unsure,
                        unshared: self.unshared_at(point),
                    };
                    let Some(to) = self.enter(
                        callee,
                        arguments,
                        self.memory_at(frame, call),
                        self.held_before(point),
                        setting,
                    ) else {
                        continue;
                    };
                    self.all[frame as usize].edges.push(Edge { node, to, is_in_scope });
                    self.all[to as usize].callers.extend(is_in_scope.then_some(point));
                }
            }
        }
    }

    /// The frame's own words of [`Memory`] that the call can see, and those that it was given.
    fn memory_at(&self, frame: FrameIndex, call: &Call) -> Memory {
        let graph = self.facts.graph;
        let mut memory = self.frame(frame).memory.clone();
        if call.memory.iter().any(|word| graph.leads_to_code(word.value)) {
            memory.retain(|word| word.address.base != Base::Stack(self.frame(frame).function));
            // A small closure lies in the same structure as the pointer to it.
            let matters = |word: &&Store| graph.leads_to_code(word.value) || word.value.is_stack();
            memory.extend(call.memory.iter().filter(matters));
        }
        memory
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

    /// The class or namespace, else the source file, else the whole program.
    fn unit_of(&self, function: FunctionIndex) -> String {
        let graph = self.facts.graph;
        match short_name(&graph.name(function)).rsplit_once("::") {
            Some((class, _)) => class.to_owned(),
            None => {
                let start = graph.function(function).start;
                let outermost = start.and_then(|start| graph.program.inline_stack(start).pop());
                outermost.and_then(|place| place.file).unwrap_or_default()
            }
        }
    }

    /// Those that enter the callee at `point`. A mere wrapper takes them no further from their entry,
    /// and a call that may go to one of several functions takes them further than any other.
    fn actors_inside(&self, point: Point) -> Actors {
        let function = self.facts.graph.function(self.frame(point.frame).function);
        let has_choice =
            |call: &Call| call.callees.len() > 1 && self.callees(point.frame, call).len() > 1;
        let steps = match () {
            () if !self.is_wary => return self.actors(point),
            () if self.call(point).is_some_and(has_choice) => CHOICE_STEPS,
            () => u8::from(function.calls.len() > WRAPPER_CALLS),
        };
        self.actors(point).deeper(steps, self.main_thread())
    }

    /// Gives each frame the actors of all the calls that lead to it.
    fn spread_actors(&mut self) {
        // Callers come before their callees, so each sweep leaves only what recursion brings back.
        let count = self.all.len();
        let callees = |index: FrameIndex| {
            let frame = self.frame(index);
            let run = frame.callback_edges.iter().map(move |edge| (count + edge.to) as FrameIndex);
            frame.edges.iter().map(|edge| edge.to).chain(run)
        };
        let next = |index: FrameIndex| {
            let dispatch = (index as usize).checked_sub(count).map(|own| &self.dispatches[own]);
            let own = dispatch.is_none().then(|| callees(index));
            own.into_iter()
                .flatten()
                .chain(dispatch.into_iter().flat_map(|own| own.frames.iter().copied()))
        };
        let mut order = postorder(count + self.dispatches.len(), 0..count as FrameIndex, next);
        order.retain(|&index| (index as usize) < count);
        let mut is_due = vec![true; count];
        while is_due.contains(&true) {
            for &frame in order.iter().rev() {
                if std::mem::take(&mut is_due[frame as usize]) {
                    self.pass_actors_on(frame, &mut is_due);
                }
            }
        }
    }

    /// Marks the callees whose actors have changed.
    fn pass_actors_on(&mut self, frame: FrameIndex, is_due: &mut [bool]) {
        // The edges of one call lie together.
        let (mut at, mut actors) = (None, Actors::default());
        for index in 0..self.frame(frame).edges.len() {
            let Edge { node, to, .. } = self.frame(frame).edges[index];
            if at.replace(node) != Some(node) {
                actors = self.actors_inside(Point { frame, node });
            }
            let entry = self.frame(to).entry.or(self.frame(frame).entry);
            self.all[to as usize].entry = entry;
            is_due[to as usize] |= self.all[to as usize].actors.add(&actors);
        }
        for index in 0..self.frame(frame).callback_edges.len() {
            let CallbackEdge { node, to } = self.frame(frame).callback_edges[index];
            let actors = self.actors_inside(Point { frame, node }).being_first(false);
            if self.dispatches[to].actors.add(&actors) {
                for &to in &self.dispatches[to].frames {
                    is_due[to as usize] |= self.all[to as usize].actors.add(&actors);
                }
            }
        }
    }
}
