//! Gaps that concern only some clauses, or only prediction.
//!
//! To keep within its budget, an event source takes out the probes of hot functions, or of locks, and
//! leaves the rest in. Nothing has to be forgotten for that. Each clause has a *horizon*: the place
//! from which all that it depends on has been seen in the same way. A violation counts only if both its
//! sides begin after that, and a predicted one only if they also begin after the lock probes last
//! went on. A clause that lacks a function is *paused*, and takes no calls.

use super::{Evidence, Instance, Violation, callees::Callees};
use crate::{
    contract::{Contracts, Needs, Rule},
    trace::{Sight, Watching},
};

#[derive(Clone, Copy, Default)]
struct Horizon {
    since: u64,
    is_paused: bool,
}

#[derive(Default)]
pub(super) struct Horizons {
    /// For each clause. These three are empty until the source first says what it is watching.
    clauses: Vec<Horizon>,
    needs: Vec<Needs>,
    /// For each of the contracts' functions.
    sights: Vec<Sight>,
    /// Where lock probes last went on or off.
    locks_since: u64,
}

/// What is different from here on.
pub(super) struct Change {
    /// For each clause, whether this is a gap for it.
    pub(super) clauses: Vec<bool>,
    /// Likewise, for each of the contracts' functions.
    pub(super) functions: Vec<bool>,
    /// Whether all that can order two threads is seen.
    pub(super) has_locks: bool,
}

impl Horizons {
    #[inline]
    pub(super) fn is_paused(&self, clause: usize) -> bool {
        self.clauses.get(clause).is_some_and(|own| own.is_paused)
    }

    /// Whether any horizon has ever moved.
    #[inline]
    pub(super) fn are_in_use(&self) -> bool {
        !self.clauses.is_empty()
    }

    /// Takes on what the source sees after `position`.
    pub(super) fn update(
        &mut self,
        watching: &Watching,
        position: u64,
        contracts: &Contracts,
        callees: &Callees,
    ) -> Change {
        if !self.are_in_use() {
            self.clauses = vec![Horizon::default(); contracts.clauses.len()];
            self.needs =
                contracts.clauses.iter().map(|clause| contracts.needs_of(clause)).collect();
            self.sights = vec![Sight::Whole; contracts.functions.len()];
        }
        let mut sights = vec![Sight::Whole; contracts.functions.len()];
        for (listed, sight) in
            [(&watching.at_cold_sites, Sight::ColdSites), (&watching.unseen, Sight::Nothing)]
        {
            let named = listed.iter().filter_map(|&id| callees.named(id));
            named.flat_map(|callee| &callee.functions).for_each(|&id| sights[id] = sight);
        }
        let functions: Vec<bool> =
            sights.iter().zip(&self.sights).map(|(new, old)| new != old).collect();
        let mut change = Change { clauses: Vec::new(), functions, has_locks: watching.locks };
        for ((clause, needs), horizon) in
            contracts.clauses.iter().zip(&self.needs).zip(&mut self.clauses)
        {
            let lacks = |ids: &[usize], least: Sight| ids.iter().any(|&id| sights[id] < least);
            if let Rule::Sync { .. } | Rule::Lock { .. } = clause.rule {
                change.has_locks &= !lacks(&needs.functions, Sight::Whole);
            }
            let is_paused = lacks(&needs.functions, Sight::ColdSites)
                || lacks(&needs.indivisible, Sight::Whole);
            let has_changed = clause.rule.can_be_violated()
                && !(is_paused && horizon.is_paused)
                && needs.functions.iter().any(|&id| change.functions[id]);
            if has_changed {
                *horizon = Horizon { since: position, is_paused };
            }
            change.clauses.push(has_changed);
        }
        self.sights = sights;
        change
    }

    pub(super) fn note_change_of_locks(&mut self, position: u64) {
        self.locks_since = position;
    }

    /// Whether all that bears on the violation was seen, from the start of both its sides.
    pub(super) fn admit(&self, violation: &Violation) -> bool {
        let Horizon { since, is_paused } = self.clauses[violation.clause];
        let sides = || [&*violation.target].into_iter().chain(violation.spoiler());
        // A target that has outlived its object rests on no hand-over having been seen.
        let needs_order =
            violation.evidence == Evidence::Predicted || sides().any(Instance::has_outlived);
        let since = if needs_order { since.max(self.locks_since) } else { since };
        !is_paused && sides().all(|side| side.first().position() > since)
    }
}
