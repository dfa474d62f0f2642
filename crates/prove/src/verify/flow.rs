//! Takes states through a method's instructions, joining them where paths meet.
//!
//! Each instruction is executed once, after all that lead to it, so the work grows with the
//! method's length and not with its number of paths. A loop is a region that `loops` cuts open.

use std::collections::BTreeMap;

use contractmon_classfile::Code;

use super::{
    run::{Frame, Run, Step},
    state::{State, Value},
};
use crate::{
    graph::{self, Graph},
    program::MethodRef,
    smt::Term,
};

/// The most instructions that one method's proof executes, with its loops and its callees.
const STEP_LIMIT: usize = 60_000;

/// The states that leave an instruction or a region.
#[derive(Default)]
pub(super) struct Outflow<'a> {
    pub(super) jumps: Vec<(u32, State<'a>)>,
    /// Each has just the result on its stack, and comes with the instruction that it left from.
    pub(super) returns: Vec<(u32, State<'a>)>,
    pub(super) throws: Vec<(u32, State<'a>)>,
}

/// The method whose instructions are being executed.
pub(super) struct Body<'a> {
    pub(super) code: &'a Code,
    pub(super) graph: Graph,
}

impl<'a> Run<'_, 'a> {
    pub(super) fn push_frame(
        &mut self,
        method: MethodRef<'a>,
        arguments: &[Value<'a>],
        state: &State<'a>,
    ) {
        let (arguments, newest) = (arguments.to_vec(), self.heap.newest);
        self.frames.push(Frame { method, at: 0, arguments, old: state.heap, newest });
    }

    pub(super) fn move_to(&mut self, at: u32) {
        if let Some(frame) = self.frames.last_mut() {
            frame.at = at;
        }
    }

    /// Executes the body of the top frame's method. Its own monitor is left to the caller.
    pub(super) fn execute_body(&mut self, mut state: State<'a>) -> Step<'a, Outflow<'a>> {
        let frame = self.frames.last().ok_or_else(|| self.unmodelled("no method"))?;
        let code = frame.method.method.0.code.as_ref();
        let code = code.ok_or_else(|| self.unmodelled("the method has no code"))?;
        let graph = Graph::of(code).ok_or_else(|| self.unmodelled("a loop has two entrances"))?;
        let slots = |&value: &Value<'a>| [Some(value), None].into_iter().take(value.ty.slots());
        state.locals = frame.arguments.iter().flat_map(slots).collect();
        state.locals.resize(usize::from(code.max_locals) + 1, None);
        (state.stack, state.blocks) = (Vec::new(), Vec::new());
        let mut outflow = self.execute_region(&Body { code, graph }, None, state)?;
        for (at, state) in outflow.returns.iter_mut().chain(&mut outflow.throws) {
            if !state.blocks.is_empty() {
                self.move_to(*at);
                return Err(self.unmodelled("the method ends inside a synchronized block"));
            }
            state.locals.clear();
        }
        Ok(outflow)
    }

    /// Executes one turn of the loop that starts at `header`, or else the whole body.
    pub(super) fn execute_region(
        &mut self,
        body: &Body<'a>,
        header: Option<u32>,
        state: State<'a>,
    ) -> Step<'a, Outflow<'a>> {
        let is_inside = |at: u32| {
            header.is_none_or(|header| at != header && body.graph.loops[&header].contains(&at))
        };
        let mut pending = BTreeMap::from([((0, header.unwrap_or(0)), vec![state])]);
        let mut leaving = Outflow::default();
        while let Some(((_, at), states)) = pending.pop_first() {
            self.move_to(at);
            let Some(state) = self.merge(states)? else { continue };
            let mut outflow = Outflow::default();
            if Some(at) != header && body.graph.loops.contains_key(&at) {
                outflow = self.execute_loop(body, at, state)?;
            } else {
                self.steps += 1;
                if self.steps > STEP_LIMIT {
                    return Err(self.unmodelled("it is too large, with all that it calls"));
                }
                self.step(body.code, at, state, &mut outflow)?;
            }
            leaving.returns.append(&mut outflow.returns);
            leaving.throws.append(&mut outflow.throws);
            for (target, state) in outflow.jumps {
                if is_inside(target) {
                    let key = (body.graph.rank[target as usize], target);
                    pending.entry(key).or_default().push(state);
                } else if !state.reach.is_false() {
                    leaving.jumps.push((target, state));
                }
            }
        }
        Ok(leaving)
    }

    /// `None` if none of the states can be reached.
    pub(super) fn merge(
        &mut self,
        states: impl IntoIterator<Item = State<'a>>,
    ) -> Step<'a, Option<State<'a>>> {
        let mut merged: Option<State<'a>> = None;
        for state in states.into_iter().filter(|state| !state.reach.is_false()) {
            merged = Some(match merged {
                None => state,
                Some(earlier) => (state.merge(earlier, &mut self.heap))
                    .ok_or_else(|| self.unmodelled("paths meet with different monitors held"))?,
            });
        }
        Ok(merged)
    }

    /// Throws on the paths where `condition` holds, and leaves `state` with the others.
    pub(super) fn throw_if(
        &mut self,
        state: &mut State<'a>,
        condition: Term<'a>,
        exception: Option<&str>,
        outflow: &mut Outflow<'a>,
    ) {
        if condition.is_false() {
            return;
        }
        let mut thrown = state.branch(condition);
        state.reach = state.reach.and(condition.not());
        let line = self.site().line().unwrap_or(0);
        thrown.thrown_at = self.terms.int(line);
        self.dispatch(thrown, exception, outflow);
    }

    /// Sends an exception to each handler that may catch it. `exception` is its class, where that
    /// is one of the runtime exceptions that instructions throw.
    pub(super) fn dispatch(
        &mut self,
        mut state: State<'a>,
        exception: Option<&str>,
        outflow: &mut Outflow<'a>,
    ) {
        let Some((method, at)) = self.site().instruction else { return };
        state.stack.clear();
        for handler in method.method.0.code.iter().flat_map(|code| graph::handlers(code, at)) {
            let caught = handler.catches.as_deref().map(|it| it.trim_start_matches("java.lang."));
            let catches = match exception.zip(caught) {
                _ if graph::catches_all(handler) => self.always(),
                Some((_, "Exception" | "RuntimeException")) => self.always(),
                Some((thrown, caught)) => self.terms.bool(
                    thrown == caught || caught.starts_with("IndexOut") && thrown.ends_with(caught),
                ),
                None => self.maybe(),
            };
            let mut entering = state.branch(catches);
            let object = self.heap.new_object();
            entering.push(Value::new(object, super::arithmetic::OBJECT));
            outflow.jumps.push((handler.target, entering));
            state.reach = state.reach.and(catches.not());
        }
        if !state.reach.is_false() {
            outflow.throws.push((at, state));
        }
    }

    /// Throws if the reference is null.
    pub(super) fn dereference(
        &mut self,
        state: &mut State<'a>,
        object: Value<'a>,
        outflow: &mut Outflow<'a>,
    ) {
        let receiver = self.frames.iter().filter(|frame| !frame.method.is_static());
        if !receiver
            .into_iter()
            .any(|frame| frame.arguments.first().is_some_and(|it| it.term == object.term))
        {
            self.throw_if(state, object.term.is(0), Some("NullPointerException"), outflow);
        }
    }
}
