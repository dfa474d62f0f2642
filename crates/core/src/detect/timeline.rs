//! What every kind of clause needs to know of the trace so far, and of the event in hand.

use super::{
    Options, Output, Violation,
    causality::Causality,
    clock::{Moment, Slot},
    horizon::Horizons,
    lifetimes::{HandOvers, Lifetimes},
    nested::NestedCalls,
    provisional::Provisional,
    thread::Thread,
};
use crate::contract::{Contracts, Rule};

/// How the memory budget is divided among the tables.
pub(super) mod share {
    pub(crate) const CHANNELS: usize = 3;
    pub(crate) const RUNS: usize = 5;
    pub(crate) const HISTORY: usize = 2;
    pub(crate) const KEPT_INSTANCES: usize = 6;
    pub(crate) const FOR_CONTRACTS: usize = CHANNELS + RUNS + HISTORY + KEPT_INSTANCES;
    pub(crate) const ACCESSES: usize = 4;
    pub(crate) const LIFETIMES: usize = 3;
    pub(crate) const LOCK_RULES: usize = 3;
    pub(crate) const FOR_ALL: usize = FOR_CONTRACTS + ACCESSES + LIFETIMES + LOCK_RULES;
}

/// The facts about one process that belong to no one kind of clause.
pub(super) struct Timeline {
    pub(super) causality: Causality,
    pub(super) horizons: Horizons,
    pub(super) lifetimes: Lifetimes,
    pub(super) nested: NestedCalls,
    pub(super) provisional: Provisional,
    /// The last gap is followed by entries of the calls that each thread was already inside.
    pub(super) restates_calls: bool,
    /// Threads may be inside calls whose entries the trace will never give.
    pub(super) hides_calls: bool,
    position: u64,
    predicts: bool,
    is_after_gap: bool,
    share_bytes: usize,
}

impl Timeline {
    pub(super) fn new(contracts: &Contracts, options: Options) -> Self {
        let only_contracts =
            contracts.clauses.iter().all(|clause| matches!(clause.rule, Rule::Contract { .. }));
        let shares = if only_contracts { share::FOR_CONTRACTS } else { share::FOR_ALL };
        let hand_overs = if options.predict { HandOvers::Seen } else { HandOvers::Ignored };
        Self {
            causality: Causality::default(),
            horizons: Horizons::default(),
            lifetimes: Lifetimes::new(contracts, hand_overs),
            nested: NestedCalls::default(),
            provisional: Provisional::default(),
            restates_calls: false,
            hides_calls: false,
            position: 0,
            predicts: options.predict,
            is_after_gap: false,
            share_bytes: options.state_bytes / shares,
        }
    }

    /// The number of the event in hand. The first is 1, so 0 is before every event.
    pub(super) fn position(&self) -> u64 {
        self.position
    }

    pub(super) fn advance(&mut self) {
        self.position += 1;
    }

    /// Whether synchronisation is being seen, without which nothing can be predicted.
    pub(super) fn predicts(&self) -> bool {
        self.predicts
    }

    pub(super) fn set_predicts(&mut self, predicts: bool) {
        self.predicts = predicts;
        if self.lifetimes.hand_overs != HandOvers::Ignored {
            self.lifetimes.hand_overs = if predicts { HandOvers::Seen } else { HandOvers::Unseen };
        }
    }

    /// Whether anything has ever been forgotten.
    pub(super) fn is_after_gap(&self) -> bool {
        self.is_after_gap
    }

    /// Some events are missing from here on, though nothing has to be forgotten.
    pub(super) fn note_partial_gap(&mut self) {
        self.is_after_gap = true;
    }

    /// Violations that are held back stay, since a later exit can still retract them.
    pub(super) fn forget(&mut self) {
        self.causality = Causality::default();
        self.lifetimes.forget();
        self.nested = NestedCalls::default();
        self.is_after_gap = true;
    }

    /// The bytes that a table with so many [`share`]s may use. More threads have longer clocks.
    pub(super) fn budget(&self, shares: usize) -> usize {
        self.share_bytes * shares * (1 + self.causality.slot_count() / 64).min(4)
    }

    /// Returns the number of channels evicted.
    pub(super) fn trim_channels(&mut self) -> u64 {
        self.causality.trim(self.budget(share::CHANNELS))
    }
}

/// One thread's event while it is being applied: who had it, when, and where results go.
pub(super) struct Step<'a> {
    pub(super) thread: &'a mut Thread,
    pub(super) slot: Slot,
    pub(super) timeline: &'a mut Timeline,
    pub(super) output: &'a mut Output,
}

impl<'a> Step<'a> {
    #[inline(always)]
    pub(super) fn new(
        thread: &'a mut Thread,
        slot: Slot,
        timeline: &'a mut Timeline,
        output: &'a mut Output,
    ) -> Self {
        debug_assert_eq!(thread.slot, Some(slot), "a thread acts only in its own slot");
        debug_assert!(usize::from(slot) < timeline.causality.slot_count(), "a slot outlived a gap");
        Self { thread, slot, timeline, output }
    }

    pub(super) fn moment(&self) -> Moment {
        self.timeline.causality.moment(self.slot, self.timeline.position)
    }

    /// The thread may have released anything, so every later acquire comes after this.
    pub(super) fn release_unknown(&mut self) {
        if self.timeline.predicts {
            self.output.doubt_order();
            let now = self.timeline.causality.seal(self.slot);
            self.timeline.causality.publish_everywhere(&now);
        }
    }

    /// The thread may have acquired anything, so it comes after everything so far.
    pub(super) fn acquire_unknown(&mut self) {
        if self.timeline.predicts {
            self.output.doubt_order();
            self.timeline.causality.catch_up(self.slot);
        }
    }

    /// Of the violations from `first_new` on, drops those that reach back over a horizon, and holds
    /// back the rest if a later exit could still retract them.
    #[inline]
    pub(super) fn screen_violations(&mut self, first_new: usize) {
        let Self { timeline, output, .. } = self;
        if timeline.horizons.are_in_use() && output.violations.len() > first_new {
            let is_cut = |violation: &mut Violation| !timeline.horizons.admit(violation);
            output.violations.extract_if(first_new.., is_cut).for_each(drop);
        }
        if self.timeline.provisional.since().is_some() {
            self.timeline.provisional.hold(&mut self.output.violations, first_new);
        }
    }
}
