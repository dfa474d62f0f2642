//! Recognises the instances of one pattern in each thread's calls.
//!
//! A pattern is an [`Automaton`] with one position for each call in its text. An instance is a
//! sequence of one thread's calls that follows a path through it, with one value for each
//! variable. Calls with other values, or of other functions, may come in between. A call that fits
//! the pattern with the same values may not: it either continues the sequence or breaks it.
//!
//! A *run* is a sequence that matches so far. It is filed under the values by which the next call
//! could continue it, so a call finds its runs by key and never searches. Each finished call:
//!
//! 1. takes out the runs under its keys, and extends those whose position it can follow;
//! 2. drops those that it breaks;
//! 3. opens a new run, if the pattern can start with it;
//! 4. yields the runs that are now complete, and files those that can go on.
//!
//! If the pattern's calls bind different variables, a call can break a run that it does not find.
//! [`History`] catches those.

use std::rc::Rc;

use smallvec::SmallVec;

use super::{
    Role,
    call::{Binding, Call, Fit, Instance, Key},
    history::History,
    lifetimes::{Lifetimes, Span},
    runs::{Bucket, Partials, PatternId, Run},
};
use crate::contract::{Automaton, VariableSet};

/// Runs that differ only in their start, where a variable still unbound will decide between them.
const MAX_STARTS: usize = 16;

/// A position that a call fits, and the values that it binds there.
struct Fitted {
    position: usize,
    binding: Binding,
}

struct Position {
    variables: VariableSet,
    /// The one that it gets from the call's result, if any.
    returns: VariableSet,
    opens: bool,
    /// The variables by which a call here finds the runs that it may continue.
    finds_by: Vec<VariableSet>,
}

pub(super) struct Matcher {
    id: u64,
    role: Role,
    variable_count: usize,
    pattern_variables: VariableSet,
    positions: Vec<Position>,
    /// All calls bind the same variables, so a call that breaks a run also finds it, and no
    /// history is needed. Most patterns are like this.
    is_uniform: bool,
    pub(super) has_sequences: bool,
}

/// The calls of its thread that a call can be in one instance with.
#[derive(Clone, Copy)]
pub(super) struct Stretch {
    pub(super) segment: u64,
    /// Runs that began before this place lie in an earlier scope.
    pub(super) after: u64,
}

/// The call turns on a value that could not be read.
pub(super) struct Unsure;

pub(super) type Completed = SmallVec<[Rc<Instance>; 2]>;

impl Matcher {
    pub(super) fn new(id: PatternId, pattern: &Automaton, variable_count: usize) -> Self {
        let pattern_variables = pattern.variables();
        let is_uniform = pattern.calls.iter().all(|call| call.variables() == pattern_variables);
        let has_sequences = pattern.follow.iter().any(|next| !next.is_empty());
        let positions = pattern.calls.iter().enumerate().map(|(position, call)| {
            let variables = call.variables();
            let before = pattern.states.iter().filter(|(earlier, _)| {
                is_uniform && has_sequences || pattern.follow[*earlier].contains(&position)
            });
            let mut finds_by: Vec<_> = before.map(|(_, bound)| bound & variables).collect();
            finds_by.sort_unstable();
            finds_by.dedup();
            let opens = pattern.first.contains(&position);
            Position { variables, returns: call.returned(), opens, finds_by }
        });
        Self {
            id: id.pack(),
            role: id.role,
            variable_count,
            pattern_variables,
            positions: positions.collect(),
            is_uniform,
            has_sequences,
        }
    }

    /// An instance of just `call`, which fits at `position`.
    #[inline(always)]
    fn open(
        &self,
        position: usize,
        call: &Rc<Call>,
        binding: Binding,
        segment: u64,
    ) -> Rc<Instance> {
        let mut instance = Instance::new(call, binding, segment);
        if self.positions[position].returns != 0 {
            Rc::make_mut(&mut instance).note_birth(self.positions[position].returns);
        }
        instance
    }

    fn key(&self, segment: u64, index: usize, binding: &Binding, variables: VariableSet) -> Key {
        Key { segment, index: self.id << 32 | index as u64, values: binding.project(variables) }
    }

    /// Whether [`feed_one`](Self::feed_one) will do for a call that may fit `candidates`.
    pub(super) fn is_simple(&self, candidates: &[usize], lifetimes: &Lifetimes) -> bool {
        self.is_uniform && candidates.len() == 1 && !lifetimes.has_drops()
    }

    /// [`feed`](Self::feed) for the usual case, where a call finds all its runs under one key and
    /// leaves at most one.
    pub(super) fn feed_one(
        &self,
        pattern: &Automaton,
        position: usize,
        call: &Rc<Call>,
        Stretch { segment, after }: Stretch,
        partials: &mut Partials,
    ) -> Result<Option<Rc<Instance>>, Unsure> {
        let (mut binding, wanted) = (Binding::empty(self.variable_count), &pattern.calls[position]);
        match binding.bind(wanted, &wanted.result, call) {
            Fit::Yes(()) => {}
            Fit::No => return Ok(None),
            Fit::Unknown => return Err(Unsure),
        }
        if !self.has_sequences {
            return Ok(Some(self.open(position, call, binding, segment)));
        }
        let key = self.key(segment, binding.bound.into(), &binding, binding.bound);
        let opens = self.positions[position].opens;
        let mut best: Option<Rc<Instance>> = None;
        if let Some(mut bucket) = partials.take(&key) {
            while let Some(Run { position: last, instance }) = bucket.0.pop() {
                let is_longer =
                    |best: &Rc<Instance>| instance.first().position() < best.first().position();
                if pattern.follow[last].contains(&position)
                    && (after == 0 || instance.first().position() > after)
                    && best
                        .as_ref()
                        .is_none_or(|best| is_longer(best) == (self.role == Role::Target))
                {
                    best = Some(instance);
                }
            }
        }
        let instance = match best.filter(|_| self.role == Role::Target || !opens) {
            Some(mut instance) => {
                Rc::make_mut(&mut instance).extend(call, &binding);
                instance
            }
            None if opens => self.open(position, call, binding, segment),
            None => return Ok(None),
        };
        if !pattern.follow[position].is_empty() {
            let run = Run { position, instance: instance.clone() };
            partials.put_back(key, Bucket(SmallVec::from_buf([run])));
        }
        Ok(pattern.accepts[position].then_some(instance))
    }

    /// Takes a finished call, which may fit `candidates`, and gives the instances that it ends.
    #[inline(never)]
    pub(super) fn feed(
        &self,
        pattern: &Automaton,
        candidates: &[usize],
        call: &Rc<Call>,
        stretch @ Stretch { segment, .. }: Stretch,
        lifetimes: &Lifetimes,
        partials: &mut Partials,
    ) -> Result<Completed, Unsure> {
        let mut fits: SmallVec<[Fitted; 2]> = SmallVec::new();
        for &position in candidates {
            match Binding::fit(&pattern.calls[position], call, self.variable_count) {
                Fit::Yes(binding) => fits.push(Fitted { position, binding }),
                Fit::No => {}
                Fit::Unknown => return Err(Unsure),
            }
        }
        let mut next = self.continue_runs(pattern, &fits, call, stretch, lifetimes, partials);
        for Fitted { position, binding } in fits {
            if !self.is_uniform && self.has_sequences {
                let key = self.key(segment, position, &binding, binding.bound);
                partials.history().note(key, call.position());
            }
            if self.positions[position].opens {
                let instance = self.open(position, call, binding, segment);
                self.add(Run { position, instance }, &mut next, lifetimes, partials);
            }
        }
        let mut completed = Completed::new();
        for run in next {
            match (pattern.accepts[run.position], pattern.follow[run.position].is_empty()) {
                (true, true) => completed.push(run.instance),
                (accepts, _) => {
                    completed.extend(accepts.then(|| run.instance.clone()));
                    self.file(pattern, run, partials);
                }
            }
        }
        Ok(completed)
    }

    fn continue_runs(
        &self,
        pattern: &Automaton,
        fits: &[Fitted],
        call: &Rc<Call>,
        Stretch { segment, after }: Stretch,
        lifetimes: &Lifetimes,
        partials: &mut Partials,
    ) -> SmallVec<[Run; 2]> {
        let mut next = SmallVec::new();
        // Runs that the call breaks go, but only once every way that it fits has seen them.
        let mut taken: SmallVec<[(Key, Bucket); 1]> = SmallVec::new();
        for Fitted { position, binding } in fits {
            let Position { variables, returns, finds_by, .. } = &self.positions[*position];
            for &shared in finds_by {
                let key = self.key(segment, shared.into(), binding, shared);
                let index = taken.iter().position(|(earlier, _)| *earlier == key).or_else(|| {
                    let mut bucket = partials.take(&key)?;
                    if after > 0 {
                        bucket.0.retain(|run| run.instance.first().position() > after);
                    }
                    taken.push((key, bucket));
                    Some(taken.len() - 1)
                });
                for run in index.iter().flat_map(|&index| &taken[index].1.0) {
                    if run.instance.binding.bound & variables == shared
                        && pattern.follow[run.position].binary_search(position).is_ok()
                        && self.reaches(&run.instance, binding, call.position(), partials.history())
                    {
                        let mut instance = run.instance.clone();
                        let longer = Rc::make_mut(&mut instance);
                        longer.extend(call, binding);
                        if returns & !shared != 0 {
                            longer.note_birth(*returns);
                        }
                        self.add(
                            Run { position: *position, instance },
                            &mut next,
                            lifetimes,
                            partials,
                        );
                    }
                }
            }
        }
        if self.is_uniform {
            return next;
        }
        for (key, mut bucket) in taken {
            bucket
                .0
                .retain(|run| !fits.iter().any(|fit| run.instance.binding.extends(&fit.binding)));
            if !bucket.0.is_empty() {
                partials.put_back(key, bucket);
            }
        }
        next
    }

    /// Whether a finished instance is still unbroken once `more` is bound too.
    pub(super) fn holds_under(
        &self,
        instance: &Instance,
        more: &Binding,
        history: &mut History,
    ) -> bool {
        self.reaches(instance, more, instance.last().position(), history)
    }

    /// Whether no other call that fits the pattern with these values lies between the instance's start and `until`.
    fn reaches(
        &self,
        instance: &Instance,
        more: &Binding,
        until: u64,
        history: &mut History,
    ) -> bool {
        if self.is_uniform || instance.first().position() == until {
            return true;
        }
        let mut binding = instance.binding.clone();
        binding.absorb(more);
        self.positions.iter().enumerate().all(|(index, &Position { variables, .. })| {
            // What was bound already has been checked up to the last call.
            let was_checked = variables & !instance.binding.bound == 0;
            let from = if was_checked {
                instance.last().position() + 1
            } else {
                instance.first().position()
            };
            variables & !binding.bound != 0
                || from > until
                || history.has_only(
                    &self.key(instance.segment, index, &binding, variables),
                    instance,
                    from,
                    until,
                )
        })
    }

    /// Of runs that differ only in their start, the longest target is the easiest to get inside,
    /// and the shortest spoiler fits there most easily.
    fn add(
        &self,
        mut run: Run,
        next: &mut SmallVec<[Run; 2]>,
        lifetimes: &Lifetimes,
        partials: &mut Partials,
    ) {
        match lifetimes.span(PatternId::unpack(self.id), &run.instance) {
            Span::Outlives(0) => {}
            Span::Outlives(all) => Rc::make_mut(&mut run.instance).lives.outlived = all,
            Span::Ended => return,
            Span::Unsure => return partials.may_be_reborn = true,
        }
        let start = |run: &Run| run.instance.first().position();
        let is_twin = |other: &Run| {
            other.position == run.position && other.instance.binding == run.instance.binding
        };
        let may_yet_break = self.pattern_variables & !run.instance.binding.bound != 0;
        if self.role == Role::Target && may_yet_break {
            if next.iter().any(|other| is_twin(other) && start(other) == start(&run)) {
                return;
            }
            if next.iter().filter(|other| is_twin(other)).count() == MAX_STARTS {
                // Keep the longest, and the shortest few.
                let mut twins: Vec<usize> =
                    (0..next.len()).filter(|&index| is_twin(&next[index])).collect();
                twins.sort_unstable_by_key(|&index| start(&next[index]));
                next.remove(twins[1]);
                partials.count_eviction();
            }
            return next.push(run);
        }
        match next.iter_mut().find(|other| is_twin(other)) {
            Some(twin) if (start(&run) < start(twin)) == (self.role == Role::Target) => *twin = run,
            Some(_) => {}
            None => next.push(run),
        }
    }

    fn file(&self, pattern: &Automaton, run: Run, partials: &mut Partials) {
        let bound = run.instance.binding.bound;
        let mut masks: SmallVec<[VariableSet; 4]> = pattern.follow[run.position]
            .iter()
            .map(|&next| bound & self.positions[next].variables)
            .collect();
        masks.sort_unstable();
        masks.dedup();
        for (shared, run) in masks.iter().zip(std::iter::repeat_n(run, masks.len())) {
            let key =
                self.key(run.instance.segment, (*shared).into(), &run.instance.binding, *shared);
            partials.file(key, run);
        }
    }
}
