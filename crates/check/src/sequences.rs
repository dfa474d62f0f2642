//! Finds the instances of one side of a contract, by running its automaton over the frames.
//!
//! A *summary* says how a frame takes one automaton state to others, and is worked out once however
//! many calls need it. A *search* starts at an instance's first call and climbs to the callers when
//! its frame returns, so the frame that it is in when the automaton accepts is the lowest common
//! caller. Each state meets each node of a summary or search once, which bounds loops and recursion.

mod instances;
mod runs;
mod stale;

use std::collections::VecDeque;

use contractmon_core::contract::{Automaton, Rule};
use rustc_hash::{FxHashMap, FxHashSet};

use self::runs::{Accepted, Origin, Run, State, Task, Token, Trail, Visit, Waiting};
pub(crate) use self::{
    instances::{Found, Instance, Side, Wanted},
    stale::stale_spoilers,
};
use crate::{
    frames::{Event, FrameIndex, Frames, Point},
    graph::Step,
    locks::Lock,
    points_to::Likeness,
    term::{Base, Outcome, Site},
    unify::{self, Bindings, Fit},
};

/// The work allowed: this much, and so much more for each node of each frame.
const BASE_STEPS: usize = 1 << 19;
const STEPS_PER_NODE: usize = 2;
/// Once it has an instance, a search for any stops after this much. That is enough to count all
/// those of a small program.
const STEPS_TO_COUNT: usize = 1 << 14;

struct Matcher<'a> {
    frames: &'a Frames<'a>,
    automaton: &'a Automaton,
    side: Side,
    /// An instance goes on after its own thread has dropped its object.
    passes_drops: bool,
    /// A callee may make one of the instance's calls.
    descends: bool,
    states: Vec<State>,
    state_ids: FxHashMap<State, u32>,
    trails: Vec<Trail>,
    runs: Vec<Run>,
    /// By the frame and the state that it is entered in.
    summaries: FxHashMap<(FrameIndex, u32), u32>,
    /// By where each has climbed to, and its first call.
    searches: FxHashMap<(Point, Site), u32>,
    visited: FxHashSet<Visit>,
    accepted: FxHashSet<(Visit, Site)>,
    work: VecDeque<Task>,
    instances: Vec<Instance>,
}

pub(crate) fn find(
    frames: &Frames,
    automaton: &Automaton,
    variables: usize,
    side: Side,
    wanted: Wanted,
) -> Found {
    search_for(frames, automaton, variables, side, wanted, false)
}

fn search_for(
    frames: &Frames,
    automaton: &Automaton,
    variables: usize,
    side: Side,
    wanted: Wanted,
    passes_drops: bool,
) -> Found {
    let mut matcher = Matcher {
        frames,
        automaton,
        side,
        passes_drops,
        descends: !side.is_together(frames)
            || automaton.follow.iter().flatten().any(|&next| !automaton.accepts[next]),
        states: Vec::new(),
        state_ids: FxHashMap::default(),
        trails: vec![Trail::Empty],
        runs: Vec::new(),
        summaries: FxHashMap::default(),
        searches: FxHashMap::default(),
        visited: FxHashSet::default(),
        accepted: FxHashSet::default(),
        work: VecDeque::new(),
        instances: Vec::new(),
    };
    let starts = frames.events.iter().filter(|event| side.may_be_in(frames, event.point.frame));
    starts.for_each(|&event| matcher.begin(event, variables));
    let mut steps = 0;
    while let Some(Task { run, node, token, accepted_at }) = matcher.work.pop_front() {
        match accepted_at {
            Some(last) => matcher.accept(run, node, token, last),
            None => matcher.visit(run, node, token),
        }
        steps += 1;
        let has_enough =
            wanted == Wanted::Any && !matcher.instances.is_empty() && steps > STEPS_TO_COUNT;
        if has_enough
            || steps + matcher.trails.len() + matcher.runs.len()
                > BASE_STEPS + STEPS_PER_NODE * frames.nodes
        {
            break;
        }
    }
    let was_cut_short = !matcher.work.is_empty();
    Found { instances: matcher.instances, was_cut_short }
}

impl Matcher<'_> {
    fn begin(&mut self, event: Event, variables: usize) {
        let unbound = Bindings::from_elem(None, variables);
        for &position in &self.automaton.first {
            if let Some(fit) =
                unify::fit(self.frames, event, &self.automaton.calls[position], &unbound)
            {
                let locks = self.frames.held_before(event.point);
                let start = State {
                    position,
                    bindings: unbound.clone(),
                    locks,
                    expects: None,
                    is_certain: true,
                    is_strict: false,
                };
                let run = self.search(event.point, self.frames.site(event.point));
                self.advance(run, event, start, position, fit, 0);
            }
        }
    }

    fn search(&mut self, point: Point, first: Site) -> u32 {
        *self.searches.entry((point, first)).or_insert_with(|| {
            self.runs.push(Run {
                frame: point.frame,
                origin: Some(Origin { node: point.node, first }),
                ..Run::default()
            });
            self.runs.len() as u32 - 1
        })
    }

    fn intern(&mut self, state: State) -> u32 {
        *self.state_ids.entry(state).or_insert_with_key(|state| {
            self.states.push(state.clone());
            self.states.len() as u32 - 1
        })
    }

    fn then(&mut self, before: u32, token: Token) -> Token {
        if before == 0 || token.trail == 0 {
            return Token { trail: before.max(token.trail), ..token };
        }
        self.trails.push(Trail::Both(before, token.trail));
        Token { trail: self.trails.len() as u32 - 1, ..token }
    }

    fn schedule(&mut self, run: u32, node: u32, token: Token) {
        if self.visited.insert(Visit { run, node, state: token.state }) {
            self.work.push_back(Task { run, node, token, accepted_at: None });
        }
    }

    fn go_on(&mut self, run: u32, node: u32, token: Token) {
        let function = self.frames.frame(self.runs[run as usize].frame).function;
        for &next in &self.frames.facts.graph.function(function).nodes[node as usize].next {
            self.schedule(run, next, token);
        }
    }

    /// Goes on after a call that the automaton does not enter.
    fn step_over(&mut self, run: u32, point: Point, mut token: Token) {
        if self.side == Side::Target
            && !self.states[token.state as usize].locks.is_empty()
            && let Some(kept) = self.frames.held_during(point)
        {
            let points_to = self.frames.facts.points_to;
            let mut state = self.states[token.state as usize].clone();
            state.locks.retain(|lock| {
                kept.iter()
                    .any(|kept| points_to.compare(kept.address, lock.address) != Likeness::Differ)
            });
            token.state = self.intern(state);
        }
        self.go_on(run, point.node, token);
    }

    fn visit(&mut self, run: u32, node: u32, token: Token) {
        let frames = self.frames;
        let point = Point { frame: self.runs[run as usize].frame, node };
        let function = frames.facts.graph.function(frames.frame(point.frame).function);
        match function.nodes[node as usize].step {
            Step::Pass => self.go_on(run, node, token),
            Step::Assume(assumption) => {
                let expects = self.states[token.state as usize].expects;
                if expects.is_none_or(|Outcome { call, result }| {
                    call != assumption.call || assumption.allows(result)
                }) {
                    self.go_on(run, node, token);
                }
            }
            Step::Return => self.leave(run, token),
            Step::Call(index) => {
                let call = &function.calls[index as usize];
                let callees = frames.callees(point.frame, call);
                // A guess lists only the callees that matter, and an unsure one may be wrong.
                let guess = frames.facts.graph.guesses.get(&call.site);
                let is_unnamed = |&callee| !frames.is_named(callee);
                if callees.is_empty()
                    || guess.is_some_and(|own| !own.is_sure || callees.iter().all(is_unnamed))
                {
                    self.step_over(run, point, token);
                }
                for callee in callees {
                    let event = Event { point, callee };
                    match frames.entered(point, callee) {
                        _ if self.ends_object(event, token) => {}
                        Some(frame) if self.descends => self.descend(run, node, frame, token),
                        Some(_) => self.step_over(run, point, token),
                        None if frames.is_named(callee) => self.meet(run, event, token),
                        None => self.step_over(run, point, token),
                    }
                }
            }
        }
    }

    /// Whether the call drops a bound object, or allocates the next one under its name.
    fn ends_object(&self, event: Event, token: Token) -> bool {
        let (frames, facts) = (self.frames, self.frames.facts);
        let mut values =
            self.states[token.state as usize].bindings.iter().flatten().map(|bound| bound.value);
        let made = Base::Made(frames.site(event.point));
        if self.passes_drops {
            let returned = Base::Result(frames.site(event.point));
            return values.any(|value| value.base == made || value.base == returned);
        }
        let clauses =
            facts.contracts.clauses.iter().filter(|_| facts.graph.function(event.callee).is_named);
        let mut dropped = clauses
            .filter_map(
                |clause| if let Rule::Drop { calls } = &clause.rule { Some(calls) } else { None },
            )
            .flatten()
            .filter_map(|pattern| {
                unify::fit(frames, event, pattern, &Bindings::from_elem(None, 1))?.bindings[0]
            });
        let is_same = |left, right| facts.points_to.compare(left, right) == Likeness::Same;
        let bindings = self.states[token.state as usize].bindings.iter().enumerate();
        let droppable = bindings.filter(|(variable, _)| frames.droppable >> variable & 1 != 0);
        let droppable = droppable.filter_map(|(_, bound)| *bound);
        dropped.any(|object| droppable.clone().any(|own| is_same(own.value, object.value)))
            || values.any(|value| value.base == made)
    }

    fn meet(&mut self, run: u32, event: Event, token: Token) {
        let mut state = self.states[token.state as usize].clone();
        // How surely the call is in this instance's slice, and so cannot be passed by.
        let mut belongs = Likeness::Differ;
        for (position, pattern) in self.automaton.calls.iter().enumerate() {
            let Some(fit) = unify::fit(self.frames, event, pattern, &state.bindings) else {
                continue;
            };
            // A variable that is still free can be given a value that this call does not have.
            if fit.bindings == state.bindings {
                belongs = belongs.max(fit.likeness);
            }
            if self.automaton.follow[state.position].contains(&position)
                && (fit.likeness == Likeness::Same || !state.is_strict)
            {
                // Having taken it to be the sequence's next call, it cannot be passed by as well.
                if fit.bindings == state.bindings {
                    belongs = Likeness::Same;
                }
                self.advance(run, event, state.clone(), position, fit, token.trail);
            }
        }
        if belongs != Likeness::Same {
            state.is_strict |= belongs == Likeness::Maybe;
            state.expects.take_if(|outcome| outcome.call == self.frames.site(event.point));
            let state = self.intern(state);
            self.step_over(run, event.point, Token { state, ..token });
        }
    }

    fn advance(
        &mut self,
        run: u32,
        event: Event,
        mut state: State,
        position: usize,
        fit: Fit,
        trail: u32,
    ) {
        let (frames, site) = (self.frames, self.frames.site(event.point));
        state.position = position;
        state.bindings = fit.bindings;
        state.is_certain &= fit.likeness == Likeness::Same;
        state.expects = fit.result.map(|result| Outcome { call: site, result });
        if self.side == Side::Spoiler {
            let inside = frames
                .call(event.point)
                .map(|call| frames.facts.locks.taken_inside(call, event.callee));
            let restated = |lock: Lock| Lock {
                address: frames.restate(event.point.frame, lock.address),
                ..lock
            };
            for lock in frames
                .held_before(event.point)
                .into_iter()
                .chain(inside.into_iter().flatten().map(restated))
            {
                if !state.locks.contains(&lock) {
                    state.locks.push(lock);
                }
            }
        }
        self.trails.push(Trail::Event(event));
        let own = Token { state: self.intern(state), trail: self.trails.len() as u32 - 1 };
        let token = self.then(trail, own);
        if self.automaton.accepts[position] {
            self.work.push_front(Task {
                run,
                node: event.point.node,
                token,
                accepted_at: Some(site),
            });
        }
        if !self.automaton.follow[position].is_empty() {
            self.step_over(run, event.point, token);
        }
    }

    fn descend(&mut self, run: u32, node: u32, frame: FrameIndex, token: Token) {
        let fresh = self.runs.len() as u32;
        let summary = *self.summaries.entry((frame, token.state)).or_insert(fresh);
        if summary == fresh {
            self.runs.push(Run { frame, ..Run::default() });
            self.schedule(summary, 0, Token { trail: 0, ..token });
        }
        let callee = &mut self.runs[summary as usize];
        callee.waiting.push(Waiting { run, node, trail: token.trail });
        let (returned, accepted) = (callee.returned.clone(), callee.accepted.clone());
        for inner in returned {
            let token = self.then(token.trail, inner);
            self.go_on(run, node, token);
        }
        for Accepted { token: inner, last } in accepted {
            let token = self.then(token.trail, inner);
            self.work.push_back(Task { run, node, token, accepted_at: Some(last) });
        }
    }

    fn leave(&mut self, run: u32, token: Token) {
        let own = &mut self.runs[run as usize];
        if let Some(Origin { first, .. }) = own.origin {
            if self.side.is_together(self.frames) {
                return;
            }
            for &caller in &self.frames.frame(own.frame).callers {
                if self.side.may_be_in(self.frames, caller.frame) {
                    let search = self.search(caller, first);
                    self.go_on(search, caller.node, token);
                }
            }
        } else if own.returned.iter().all(|earlier| earlier.state != token.state) {
            own.returned.push(token);
            for Waiting { run: caller, node, trail } in own.waiting.clone() {
                let token = self.then(trail, token);
                self.go_on(caller, node, token);
            }
        }
    }

    fn accept(&mut self, run: u32, node: u32, token: Token, last: Site) {
        let own = &mut self.runs[run as usize];
        let visit = Visit { run, node: own.origin.map_or(0, |_| node), state: token.state };
        if !self.accepted.insert((visit, last)) {
            return;
        }
        let Some(Origin { node: first, .. }) = own.origin else {
            own.accepted.push(Accepted { token, last });
            for Waiting { run: caller, node, trail } in own.waiting.clone() {
                let token = self.then(trail, token);
                self.work.push_back(Task { run: caller, node, token, accepted_at: Some(last) });
            }
            return;
        };
        let span = [first, node].map(|node| Point { frame: own.frame, node });
        if self.side == Side::Target
            && self.frames.is_together
            && !self.frames.are_in_order(span, last)
        {
            return;
        }
        let State { bindings, locks, is_certain, .. } = self.states[token.state as usize].clone();
        self.instances.push(Instance {
            events: self.events(token.trail),
            span,
            bindings,
            locks,
            is_certain,
        });
    }

    fn events(&self, trail: u32) -> Vec<Event> {
        let (mut events, mut rest) = (Vec::new(), vec![trail]);
        while let Some(trail) = rest.pop() {
            match self.trails[trail as usize] {
                Trail::Empty => {}
                Trail::Event(event) => events.push(event),
                Trail::Both(before, after) => rest.extend([after, before]),
            }
        }
        events
    }
}
