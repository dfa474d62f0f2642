//! The state of all `contract` clauses: a checker for each, and the tables that they share.

use std::rc::Rc;

use super::{
    Output,
    atomicity::{Atomicity, Finished, Store},
    blind_spots::Doubt,
    call::{Binding, Call, Fit, Instance},
    callees::Callee,
    clock::Slot,
    scopes::Bounds,
    table::Weigh,
    thread::Sequel,
    timeline::{Step, Timeline},
};
use crate::contract::{Contracts, Rule};

pub(super) struct ContractClauses {
    checkers: Vec<Atomicity>,
    store: Store,
    /// The last number given to a segment. None is ever given twice.
    last_segment: u64,
}

impl Weigh for ContractClauses {
    fn weight(&self) -> usize {
        // Each checker has its own copy of what it needs of the clause.
        const CHECKER_BYTES: usize = 2048;
        self.checkers.len() * CHECKER_BYTES + self.store.weight()
    }
}

impl ContractClauses {
    pub(super) fn new(contracts: &Contracts) -> Self {
        let checkers = contracts.clauses.iter().enumerate().filter_map(|(index, clause)| {
            let Rule::Contract { target, spoiler } = &clause.rule else { return None };
            Some(Atomicity::new(index, target, spoiler, clause))
        });
        Self { checkers: checkers.collect(), store: Store::default(), last_segment: 0 }
    }

    pub(super) fn forget(&mut self) {
        self.store = Store::default();
        self.checkers.iter_mut().for_each(Atomicity::forget);
    }

    /// Returns whether the call is outermost for any clause.
    #[inline]
    pub(super) fn enter(&mut self, step: &mut Step, callee: &Callee) -> bool {
        let start = step.moment();
        let mut counts = false;
        for uses in &callee.uses {
            let is_outermost = step.thread.clauses[uses.clause].enter();
            counts |= is_outermost;
            step.output.blind.clauses[uses.clause].was_called = true;
            if is_outermost && uses.opens_spoiler {
                self.checkers[uses.checker].enter_spoiler_call(start);
            }
        }
        counts
    }

    /// Gives a call to the clauses for which it was outermost. A call in doubt may have been any
    /// call of the pattern, so it ends the thread's segment, and with it the partial matches.
    #[inline]
    pub(super) fn close(
        &mut self,
        step: &mut Step,
        contracts: &Contracts,
        callee: &Callee,
        call: Result<&Rc<Call>, Doubt>,
    ) {
        let Step { thread, slot, timeline, output } = step;
        let (position, predict) = (timeline.position(), timeline.predicts());
        let mut is_in_doubt = false;
        for uses in &callee.uses {
            let (own, checker) =
                (&mut thread.clauses[uses.clause], &mut self.checkers[uses.checker]);
            if !own.leave() {
                continue;
            }
            if timeline.horizons.is_paused(uses.clause) {
                checker.leave_spoiler_call(*slot);
                output.blind.clauses[uses.clause].was_cut[0] |= uses.opens_target;
                continue;
            }
            let sequel = if uses.may_be_followed { Sequel::Possible } else { Sequel::Impossible };
            if std::mem::replace(&mut own.sequel, sequel) == Sequel::InDoubt && uses.may_follow {
                output.doubt(uses.clause, Doubt::Hidden);
            }
            if own.segment == 0 {
                self.last_segment += 1;
                own.segment = self.last_segment;
            }
            let Rule::Contract { target, spoiler } = &contracts.clauses[uses.clause].rule else {
                continue;
            };
            let bounds = match uses.needs_scope {
                true => own.scope.admit(timeline.hides_calls),
                false => Some(Bounds::default()),
            };
            if bounds.is_none() {
                output.blind.clauses[uses.clause].was_out_of_scope = true;
                if uses.in_spoiler.is_empty() {
                    continue;
                }
            }
            let counted = call.is_ok_and(|call| {
                let finished = Finished {
                    call,
                    now: timeline.causality.now(*slot, position),
                    segment: own.segment,
                    bounds,
                    predict,
                    lifetimes: &timeline.lifetimes,
                    nested: &timeline.nested,
                };
                checker
                    .finish_call(target, spoiler, uses, &finished, &mut self.store, output)
                    .is_ok()
            });
            if uses.opens_spoiler {
                checker.leave_spoiler_call(*slot);
            }
            if !counted {
                own.segment = 0;
                is_in_doubt = true;
                output.blind.doubt(uses.clause, call.err().unwrap_or(Doubt::Unreadable));
                let unreadable = call.ok().map(|call| call.callee);
                output.tally.unreadable.extend(unreadable);
                output.blind.clauses[uses.clause].unreadable.extend(unreadable);
            }
        }
        output.tally.doubts += u64::from(is_in_doubt);
    }

    /// The thread's open calls will never return.
    pub(super) fn abandon_calls(&mut self, slot: Slot) {
        self.checkers.iter_mut().for_each(|checker| checker.leave_spoiler_call(slot));
    }

    pub(super) fn note_cut_matches(&self, output: &mut Output) {
        for pattern in self.store.partly_matched() {
            output.blind.clauses[pattern.clause].was_cut[pattern.role as usize] = true;
        }
    }

    /// Drops the instances of the clauses that have a gap here, since they can pair with nothing more.
    pub(super) fn cut(&mut self, has_gap: &[bool], output: &mut Output) {
        for pattern in self.store.partly_matched().filter(|pattern| has_gap[pattern.clause]) {
            output.blind.clauses[pattern.clause].was_cut[pattern.role as usize] = true;
        }
        self.store.remove_clauses(has_gap);
    }

    /// Notes the targets that ended inside `call`, if it opens a spoiler.
    pub(super) fn note_unfinished(
        &self,
        contracts: &Contracts,
        callee: &Callee,
        call: &Rc<Call>,
        output: &mut Output,
    ) {
        for uses in &callee.uses {
            let clause = &contracts.clauses[uses.clause];
            let Rule::Contract { spoiler, .. } = &clause.rule else { continue };
            for &opening in uses.in_spoiler.iter().filter(|at| spoiler.first.contains(at)) {
                if let Fit::Yes(binding) = Binding::fit_entry(&spoiler.calls[opening], call, clause)
                {
                    let running = Rc::new(Instance::of(call.clone(), binding));
                    self.checkers[uses.checker].note_unfinished(&running, &self.store, output);
                }
            }
        }
    }

    #[inline]
    pub(super) fn trim(&mut self, timeline: &Timeline, output: &mut Output) {
        let evictions = self.store.trim(timeline);
        output.tally.evictions += evictions;
        output.blind.evicted.contracts += evictions;
    }
}
