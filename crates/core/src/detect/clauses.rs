//! Hands each call to the kinds of clause that name its function. Each kind keeps its own state.

use std::{rc::Rc, sync::Arc};

use super::{
    Output,
    blind_spots::Doubt,
    call::{Call, Fit},
    callbacks::CallbackHandoffs,
    callees::{Callee, Side},
    clock::Moment,
    contract_clauses::ContractClauses,
    guarded,
    handoff::SyncClauses,
    invariant::InvariantClauses,
    locking::{self, Handled, Locks},
    serial::SerialClauses,
    table::Weigh,
    thread::Description,
    timeline::{Step, Timeline, share},
};
use crate::{
    contract::{Contracts, Rule},
    trace::{SiteId, Snapshot},
    value::Value,
};

/// The state of all clauses in one process. That of `guarded` is in each thread, and that of
/// `drop` is in the [`Timeline`], since the other kinds consult it.
///
/// "Rules" are the clauses other than `contract`, which most watches do not have.
pub(super) struct Clauses {
    contracts: Arc<Contracts>,
    atomicity: ContractClauses,
    serial: SerialClauses,
    sync: SyncClauses,
    pub(super) callbacks: CallbackHandoffs,
    locks: Locks,
    invariants: InvariantClauses,
}

impl Weigh for Clauses {
    fn weight(&self) -> usize {
        self.atomicity.weight()
            + self.serial.weight()
            + self.locks.weight()
            + self.invariants.weight()
    }
}

impl Clauses {
    pub(super) fn new(contracts: Arc<Contracts>) -> Self {
        Self {
            atomicity: ContractClauses::new(&contracts),
            serial: SerialClauses::default(),
            sync: SyncClauses::default(),
            callbacks: CallbackHandoffs::default(),
            locks: Locks::new(&contracts),
            invariants: InvariantClauses::default(),
            contracts,
        }
    }

    pub(super) fn contracts(&self) -> &Contracts {
        &self.contracts
    }

    pub(super) fn forget(&mut self) {
        self.atomicity.forget();
        self.serial = SerialClauses::default();
        self.forget_synchronisation();
    }

    /// Forgets the clauses that have a gap of their own here.
    pub(super) fn cut(&mut self, has_gap: &[bool], output: &mut Output) {
        self.atomicity.cut(has_gap, output);
        self.serial.cut(has_gap);
    }

    /// Forgets all that rests on having seen every lock operation.
    pub(super) fn forget_synchronisation(&mut self) {
        self.sync = SyncClauses::default();
        self.callbacks = CallbackHandoffs::default();
        self.locks.forget();
        self.invariants = InvariantClauses::default();
    }

    /// Returns whether the call is outermost for any `contract` clause.
    #[inline]
    pub(super) fn enter_contracts(&mut self, step: &mut Step, callee: &Callee) -> bool {
        self.atomicity.enter(step, callee)
    }

    #[inline]
    pub(super) fn close_contracts(
        &mut self,
        step: &mut Step,
        callee: &Callee,
        call: Result<&Rc<Call>, Doubt>,
    ) {
        self.atomicity.close(step, &self.contracts, callee, call);
    }

    /// Without `call`, nothing is known of it but its function.
    pub(super) fn enter_rules(
        &mut self,
        step: &mut Step,
        callee: &Callee,
        call: Option<&Call>,
    ) -> Description {
        let mut description = Description::default();
        let mut handled = Handled::new();
        let first_new = step.output.violations.len();
        let is_described = step.thread.is_in_described_call();
        let is_dropping = step.thread.is_dropping();
        for mention in callee.mentions(&self.contracts) {
            let rule = &mention.clause.rule;
            let is_outermost = step.thread.clauses[mention.index].depth == 0;
            step.output.blind.clauses[mention.index].was_called = true;
            let fits = |side| mention.entry_fits(side, call).filter(|fit| !matches!(fit, Fit::No));
            let all_fits = || fits(Side::Left).chain(fits(Side::Right));
            if let &Rule::Sync { key, .. } = rule
                && mention.clause.is_java()
            {
                if step.timeline.predicts() {
                    self.callbacks.enter(step, mention, key, call);
                }
                continue;
            }
            description.is_library |= !rule.can_be_violated() && all_fits().next().is_some();
            if let Rule::Sync { .. } | Rule::Lock { .. } = rule {
                // A call that may not be the described one keeps the order that it makes itself.
                description.synchronises |= all_fits().any(|fit| matches!(fit, Fit::Yes(_)));
            }
            match (rule, call) {
                _ if step.timeline.horizons.is_paused(mention.index) => {}
                (Rule::Drop { .. }, _) => {
                    for fit in fits(Side::Left) {
                        description.drops = true;
                        drop_object(step, mention.index, fit);
                    }
                }
                (&Rule::Sync { key, .. }, _) if !is_described => {
                    self.sync.start_sending(step, mention, key, call)
                }
                (Rule::Lock { lock, .. }, _) if is_outermost || !is_described => {
                    locking::start_unlocking(step, mention, lock, call, &mut handled)
                }
                (Rule::Guarded { lock, shared, .. }, Some(call))
                    if is_outermost && !is_dropping =>
                {
                    guarded::start(step, &self.locks, mention, lock, *shared, call)
                }
                (Rule::Invariant { invariant, .. }, Some(call)) if !is_dropping => {
                    self.invariants.show_objects(step, mention, invariant, call, false)
                }
                _ => {}
            }
        }
        step.thread.guarded.clear_stated();
        step.screen_violations(first_new);
        self.trim_rules(step);
        description
    }

    /// What a call's end adds to happens-before. Without `call`, its result is unknown.
    pub(super) fn synchronise_at_exit(
        &mut self,
        step: &mut Step,
        callee: &Callee,
        call: Option<&Call>,
    ) {
        let mut handled = Handled::new();
        let is_described = step.thread.is_in_described_call();
        if !is_described {
            locking::acquire_deferred(step);
        }
        for mention in callee.mentions(&self.contracts) {
            let is_outermost = step.thread.clauses[mention.index].depth == 0;
            match &mention.clause.rule {
                Rule::Sync { .. } if mention.clause.is_java() && !step.timeline.predicts() => {}
                &Rule::Sync { key, .. } if mention.clause.is_java() => {
                    self.callbacks.finish(step, mention, key, call)
                }
                &Rule::Sync { key, .. } if !is_described => {
                    self.sync.finish_sending(step, mention, key, call);
                    self.sync.finish_receiving(step, mention, key, call);
                }
                Rule::Lock { lock, shared, .. } if is_outermost || !is_described => {
                    self.locks.finish_locking(step, mention, lock, *shared, call, &mut handled);
                }
                _ => {}
            }
        }
    }

    /// Without `call`, it did not return, or its entry was forgotten.
    pub(super) fn close_rules(
        &mut self,
        step: &mut Step,
        callee: &Callee,
        call: Option<&Rc<Call>>,
    ) {
        for uses in &callee.rules {
            step.thread.clauses[uses.clause].leave();
        }
        self.synchronise_at_exit(step, callee, call.map(Rc::as_ref));
        for mention in callee.mentions(&self.contracts) {
            let is_outermost = step.thread.clauses[mention.index].depth == 0;
            match (&mention.clause.rule, call) {
                _ if step.timeline.horizons.is_paused(mention.index) => {
                    step.thread.guarded.forget_call_of(mention.index);
                    step.output.blind.clauses[mention.index].was_cut[0] |=
                        mention.patterns(Side::Left).next().is_some();
                }
                (&Rule::Serial { key, .. }, _) if is_outermost => {
                    self.serial.finish(step, mention, key, call)
                }
                (Rule::Guarded { .. }, _) if is_outermost => {
                    guarded::finish(step, &self.locks, mention.index, call.map(Rc::as_ref))
                }
                (Rule::Invariant { invariant, .. }, Some(call)) if !step.thread.is_dropping() => {
                    self.invariants.show_objects(step, mention, invariant, call, true)
                }
                _ => {}
            }
        }
        self.trim_rules(step);
    }

    #[inline]
    pub(super) fn acquire(
        &mut self,
        step: &mut Step,
        lock: Value,
        shared: bool,
        site: Option<SiteId>,
    ) {
        self.locks.acquire(step, lock, shared, site);
    }

    pub(super) fn check_invariant(&mut self, step: &mut Step, snapshot: Snapshot) {
        let first_new = step.output.violations.len();
        self.invariants.check(step, &self.contracts, &self.locks, snapshot);
        step.screen_violations(first_new);
    }

    /// The thread's open calls will never return.
    pub(super) fn abandon_calls(&mut self, step: &mut Step) {
        self.atomicity.abandon_calls(step.slot);
        self.sync.abandon_sending(step);
        self.callbacks.close(step, 0);
        locking::acquire_deferred(step);
    }

    /// Notes the partial matches that a gap is about to forget.
    pub(super) fn note_cut_matches(&self, output: &mut Output) {
        self.atomicity.note_cut_matches(output);
    }

    /// Looks for targets, and for `serial` calls, that ended inside a call whose end will be missed.
    pub(super) fn note_unfinished(
        &self,
        timeline: &Timeline,
        callee: &Callee,
        call: &Call,
        output: &mut Output,
    ) {
        let end = Moment { position: timeline.position() + 1, ..call.start.moment };
        let call = Rc::new(Call { end, ..call.clone() });
        if !timeline.predicts() {
            self.atomicity.note_unfinished(&self.contracts, callee, &call, output);
        }
        for mention in callee.mentions(&self.contracts) {
            if let Rule::Serial { key, .. } = mention.clause.rule {
                self.serial.note_unfinished(mention, key, &call, output);
            }
        }
    }

    #[inline]
    pub(super) fn trim_contracts(&mut self, step: &mut Step) {
        self.atomicity.trim(step.timeline, step.output);
    }

    /// Trims the tables that an event other than an entry or exit can have grown.
    #[inline]
    pub(super) fn trim_after_synchronising(&mut self, step: &mut Step) {
        if self.locks.notes_takers() {
            self.trim_rules(step);
        } else {
            step.output.tally.evictions += step.timeline.trim_channels();
        }
    }

    fn trim_rules(&mut self, Step { timeline, output, .. }: &mut Step) {
        let accesses = self.serial.trim(timeline.budget(share::ACCESSES));
        let lifetimes = timeline.lifetimes.trim(timeline.budget(share::LIFETIMES));
        let third = timeline.budget(share::LOCK_RULES) / 3;
        let lock_rules = self.locks.trim(third) + self.invariants.trim(2 * third);
        output.tally.evictions += timeline.trim_channels() + accesses + lifetimes + lock_rules;
        let evicted = &mut output.blind.evicted;
        evicted.serial += accesses;
        evicted.everything += lifetimes;
        evicted.lock_rules += lock_rules;
    }
}

/// Applies a call of a `drop` clause. If its object is unreadable, it may have been any.
fn drop_object(step: &mut Step, clause: usize, fit: Fit) {
    let moment = step.moment();
    let Step { timeline, output, .. } = step;
    let object = match fit {
        Fit::Yes(binding) => binding.get(0).cloned(),
        _ => None,
    };
    output.tally.instances[clause][0] += 1;
    output.tally.doubts += u64::from(object.is_none());
    output.blind.unknown_drops += u64::from(object.is_none() && !output.blind.is_at_edge);
    timeline.lifetimes.end(object, moment);
}
