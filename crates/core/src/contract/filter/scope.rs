//! Works out which calls each part of a filter is about, and which variables are only its own.

use std::sync::Arc;

use super::{Filter, Truth, Unread};
use crate::contract::{Automaton, CallPattern, Place, VariableSet, clause::Checked};

impl Filter {
    /// Fits it to a `contract` clause. `places` has one for each part.
    pub(in crate::contract) fn fit_to_sides(
        &mut self,
        places: &[Place],
        [target, spoiler]: [&Automaton; 2],
    ) -> Checked<()> {
        let across = target.calls.iter().flat_map(|one| {
            spoiler.calls.iter().map(move |other| [one.variables(), other.variables()])
        });
        let mut together: Vec<_> =
            across.chain(in_one_instance(target)).chain(in_one_instance(spoiler)).collect();
        together.sort_unstable();
        together.dedup();
        let mut shared = together.iter().fold(0, |set, [one, other]| set | one & other);
        let (target_endings, spoiler_endings) = (target.endings(), spoiler.endings());
        for (part, place) in self.parts.iter_mut().zip(places) {
            let can_fail = |bound| part.test.judge(&Unread(bound), false) != Truth::True;
            let mut violations = (target_endings.iter())
                .flat_map(|one| spoiler_endings.iter().map(move |other| one | other));
            if can_fail(part.variables) && !violations.any(can_fail) {
                let message = "this needs variables that only different alternatives have";
                return Err(place.error(message, "give each its own condition, joined with `&&`"));
            }
            part.ties_calls = together.iter().any(|[one, other]| {
                part.variables & one & !other != 0 && part.variables & other & !one != 0
            });
            shared |= if part.ties_calls { part.variables } else { 0 };
        }
        self.local = self.variables() & !shared;
        Ok(())
    }

    /// Fits it to a clause of another kind, in which `local` may be the filter's own variables.
    pub(in crate::contract) fn fit_to_list(
        &mut self,
        places: &[Place],
        calls: &[VariableSet],
        local: VariableSet,
    ) -> Checked<()> {
        for (part, place) in self.parts.iter().zip(places) {
            if calls.iter().all(|call| part.variables & !call != 0) {
                let hint = "only a `contract` can compare the values of different calls; \
                    give each call its own condition, joined with `&&`";
                return Err(place.error("no one call has all the variables that this needs", hint));
            }
        }
        self.local = self.variables() & local;
        Ok(())
    }

    /// Gives it to those of `calls` that it says something about. The rest stay as cheap to match.
    pub(in crate::contract) fn attach(self: &Arc<Self>, calls: &mut [CallPattern]) {
        for call in calls.iter_mut().filter(|call| call.variables() & self.variables() != 0) {
            call.filter = Some(self.clone());
        }
    }
}

/// The variables of each two different calls of a pattern that one instance can have.
fn in_one_instance(pattern: &Automaton) -> Vec<[VariableSet; 2]> {
    let variables: Vec<_> = pattern.calls.iter().map(CallPattern::variables).collect();
    let mut pairs = Vec::new();
    for from in 0..variables.len() {
        let mut is_seen = vec![false; variables.len()];
        is_seen[from] = true;
        let mut work = vec![from];
        while let Some(position) = work.pop() {
            for &next in &pattern.follow[position] {
                if !std::mem::replace(&mut is_seen[next], true) {
                    pairs.push([variables[from], variables[next]]);
                    work.push(next);
                }
            }
        }
    }
    pairs
}
