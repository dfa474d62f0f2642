//! A pattern as a position automaton: one position for each call in its text.

use std::collections::BTreeSet;

use super::{CallPattern, FunctionId, MAX_STATES, VariableSet, syntax::Shape};

/// A target or a spoiler, compiled. A position is an index into `calls`.
#[derive(Clone, Debug)]
pub struct Automaton {
    /// The calls in its text, in order.
    pub calls: Vec<CallPattern>,
    /// The positions that can open an instance.
    pub first: Vec<usize>,
    /// For each position, those that can come next, in ascending order.
    pub follow: Vec<Vec<usize>>,
    /// For each position, whether an instance can end there.
    pub accepts: Vec<bool>,
    /// Every reachable position, with the variables that are bound once it has matched.
    pub states: Vec<(usize, VariableSet)>,
}

pub(super) enum Refusal {
    MatchesNothing,
    TooManyStates,
}

#[derive(Default)]
struct Ends {
    first: Vec<usize>,
    last: Vec<usize>,
    can_be_empty: bool,
}

impl Automaton {
    pub(super) fn new(calls: Vec<CallPattern>, shape: &Shape) -> Result<Self, Refusal> {
        let mut follow = vec![BTreeSet::new(); calls.len()];
        let ends = link(shape, &mut follow);
        if ends.can_be_empty {
            return Err(Refusal::MatchesNothing);
        }
        let mut automaton = Self {
            accepts: (0..calls.len()).map(|position| ends.last.contains(&position)).collect(),
            first: ends.first,
            follow: follow.into_iter().map(Vec::from_iter).collect(),
            states: Vec::new(),
            calls,
        };
        automaton.find_states();
        if automaton.states.len() > MAX_STATES {
            Err(Refusal::TooManyStates)
        } else {
            Ok(automaton)
        }
    }

    /// Works out `states` from what the calls bind. It stops once there are too many.
    pub(super) fn find_states(&mut self) {
        let mut states = BTreeSet::new();
        let mut work: Vec<_> = self.first.iter().map(|&position| (position, 0)).collect();
        while let Some((position, bound_before)) = work.pop().filter(|_| states.len() <= MAX_STATES)
        {
            let bound = bound_before | self.calls[position].variables();
            if states.insert((position, bound)) {
                work.extend(self.follow[position].iter().map(|&next| (next, bound)));
            }
        }
        self.states = states.into_iter().collect();
    }

    /// The sets of variables that a finished instance can have bound.
    pub fn endings(&self) -> BTreeSet<VariableSet> {
        let accepting = self.states.iter().filter(|(position, _)| self.accepts[*position]);
        accepting.map(|(_, bound)| *bound).collect()
    }

    /// The variables that any of its calls binds.
    pub fn variables(&self) -> VariableSet {
        self.calls.iter().fold(0, |set, call| set | call.variables())
    }

    /// Whether some instance uses only the `present` functions.
    pub fn can_match(&self, present: impl Fn(FunctionId) -> bool) -> bool {
        let mut seen = vec![false; self.calls.len()];
        let mut work = self.first.clone();
        while let Some(position) = work.pop() {
            if !std::mem::replace(&mut seen[position], true)
                && present(self.calls[position].function)
            {
                if self.accepts[position] {
                    return true;
                }
                work.extend(&self.follow[position]);
            }
        }
        false
    }
}

/// Glushkov's construction.
fn link(shape: &Shape, follow: &mut [BTreeSet<usize>]) -> Ends {
    fn connect(follow: &mut [BTreeSet<usize>], from: &[usize], to: &[usize]) {
        for &position in from {
            follow[position].extend(to);
        }
    }
    match shape {
        &Shape::Call(position) => {
            Ends { first: vec![position], last: vec![position], can_be_empty: false }
        }
        Shape::Choice(options) => options.iter().fold(Ends::default(), |mut all, option| {
            let option = link(option, follow);
            all.first.extend(option.first);
            all.last.extend(option.last);
            all.can_be_empty |= option.can_be_empty;
            all
        }),
        Shape::Sequence(steps) => {
            steps.iter().fold(Ends { can_be_empty: true, ..Ends::default() }, |mut all, step| {
                let step = link(step, follow);
                connect(follow, &all.last, &step.first);
                if all.can_be_empty {
                    all.first.extend(step.first);
                }
                if !step.can_be_empty {
                    all.last.clear();
                }
                all.last.extend(step.last);
                all.can_be_empty &= step.can_be_empty;
                all
            })
        }
        Shape::Repeat { inner, optional, many } => {
            let mut ends = link(inner, follow);
            if *many {
                connect(follow, &ends.last, &ends.first);
            }
            ends.can_be_empty |= optional;
            ends
        }
    }
}
