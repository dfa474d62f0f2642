//! Hands the entries and exits of calls to the clauses other than `contract`.

use std::rc::Rc;

use super::{
    Output,
    blind_spots::Doubt,
    call::{Binding, Call, Fit},
    callees::Callee,
    clock::Slot,
    locking::Handled,
    state::State,
    thread::{Description, Thread},
};
use crate::contract::Rule;

impl State {
    /// Without `call`, nothing is known of it but its function.
    pub(super) fn enter_rules(
        &mut self,
        thread: &mut Thread,
        slot: Slot,
        callee: &Callee,
        call: Option<&Call>,
        output: &mut Output,
    ) -> Description {
        let contracts = self.contracts.clone();
        let mut description = Description::default();
        let mut handled = Handled::new();
        let first_new = output.violations.len();
        for uses in &callee.rules {
            let clause = &contracts.clauses[uses.clause];
            let is_outermost = thread.clauses[uses.clause].depth == 0;
            output.blind.clauses[uses.clause].was_called = true;
            let fits = |side| {
                let fit = |pattern| {
                    call.map_or(Fit::Unknown, |call| Binding::fit_entry(pattern, call, clause))
                };
                uses.patterns(clause, side).map(fit).filter(|fit| !matches!(fit, Fit::No))
            };
            description.is_library |=
                !clause.rule.can_be_violated() && fits(0).chain(fits(1)).next().is_some();
            if let Rule::Sync { .. } | Rule::Lock { .. } = clause.rule {
                // A call that may not be the described one keeps the order that it makes itself.
                description.synchronises |=
                    fits(0).chain(fits(1)).any(|fit| matches!(fit, Fit::Yes(_)));
            }
            match (&clause.rule, call) {
                (Rule::Drop { .. }, _) => {
                    for fit in fits(0) {
                        description.drops = true;
                        let object = match fit {
                            Fit::Yes(binding) => binding.get(0).cloned(),
                            _ => None,
                        };
                        output.tally.instances[uses.clause][0] += 1;
                        output.tally.doubts += u64::from(object.is_none());
                        output.blind.unknown_drops +=
                            u64::from(object.is_none() && !output.blind.is_at_edge);
                        self.store.partials.lifetimes.end(object, self.position);
                    }
                }
                (&Rule::Sync { key, .. }, _) if thread.described_calls == 0 => {
                    self.start_sending(slot, (clause, key), uses, call, output)
                }
                (Rule::Lock { lock, .. }, _) if is_outermost || thread.described_calls == 0 => {
                    let call = (call, &mut handled);
                    self.start_unlocking((thread, slot), (clause, lock), uses, call, output)
                }
                (Rule::Guarded { lock, shared, .. }, Some(call))
                    if is_outermost && thread.dropping_calls == 0 =>
                {
                    self.start_guarded(thread, (clause, lock, *shared), uses, call, output)
                }
                (Rule::Invariant { invariant, .. }, Some(call)) if thread.dropping_calls == 0 => {
                    self.show_objects((clause, invariant), uses, (call, false), output)
                }
                _ => {}
            }
        }
        thread.guards.clear();
        self.hold_provisionally(first_new, output);
        self.trim_rules(output);
        description
    }

    /// What a call's end adds to happens-before. Without `call`, its result is unknown.
    pub(super) fn synchronise_at_exit(
        &mut self,
        thread: &mut Thread,
        slot: Slot,
        callee: &Callee,
        call: Option<&Call>,
        output: &mut Output,
    ) {
        let contracts = self.contracts.clone();
        let mut handled = Handled::new();
        if thread.described_calls == 0 {
            self.acquire_deferred(thread, slot);
        }
        for uses in &callee.rules {
            let clause = &contracts.clauses[uses.clause];
            let is_outermost = thread.clauses[uses.clause].depth == 0;
            match &clause.rule {
                &Rule::Sync { key, .. } if thread.described_calls == 0 => {
                    self.finish_sending(slot, (clause, key), uses, call, output);
                    self.finish_receiving(slot, (clause, key), uses, call, output);
                }
                Rule::Lock { lock, shared, .. } if is_outermost || thread.described_calls == 0 => {
                    let (rule, call) = ((clause, lock, *shared), (call, &mut handled));
                    self.finish_locking((thread, slot), rule, uses, call, output);
                }
                _ => {}
            }
        }
    }

    /// Without `call`, it did not return, or its entry was forgotten.
    pub(super) fn close_rules(
        &mut self,
        thread: &mut Thread,
        slot: Slot,
        callee: &Callee,
        call: Option<&Rc<Call>>,
        output: &mut Output,
    ) {
        let contracts = self.contracts.clone();
        callee.rules.iter().for_each(|uses| thread.clauses[uses.clause].depth -= 1);
        self.synchronise_at_exit(thread, slot, callee, call.map(Rc::as_ref), output);
        for uses in &callee.rules {
            let clause = &contracts.clauses[uses.clause];
            let is_outermost = thread.clauses[uses.clause].depth == 0;
            match (&clause.rule, call) {
                (&Rule::Serial { key, .. }, _) if is_outermost => {
                    let doubt = match call {
                        None => Some(Doubt::Unpaired),
                        Some(_) if thread.is_in_library() => Some(Doubt::Enclosed),
                        Some(call) => {
                            let outcome = self.finish_access((clause, key), uses, call, output);
                            outcome.err().map(|_| Doubt::Unreadable)
                        }
                    };
                    doubt.into_iter().for_each(|doubt| output.doubt(uses.clause, doubt));
                }
                (Rule::Guarded { .. }, _) if is_outermost => {
                    self.finish_guarded(thread, uses.clause, call.map(Rc::as_ref), output)
                }
                (Rule::Invariant { invariant, .. }, Some(call)) if thread.dropping_calls == 0 => {
                    self.show_objects((clause, invariant), uses, (call, true), output)
                }
                _ => {}
            }
        }
        self.trim_rules(output);
    }
}
