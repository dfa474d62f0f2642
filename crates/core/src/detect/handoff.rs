//! `sync`: the entry of a sender happens before the exit of a later receiver with the same key.

use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use super::{
    Output,
    call::{Binding, Call, Fit},
    callees::RuleUse,
    causality::Channel,
    clock::{Slot, Stamp},
    state::State,
};
use crate::contract::{Clause, Term, VariableSet};

/// A running sender whose result will decide its key, or whether it sent at all. A receiver may
/// return first, so until then it counts on its arguments alone.
pub(super) struct Sending {
    clause: usize,
    arguments: Binding,
    entry: Stamp,
}

/// Two keys with one hash share a channel, which only adds order.
fn channel(clause: usize, binding: &Binding, key: VariableSet) -> Channel {
    Channel::Handoff(FxBuildHasher.hash_one((clause, binding.project(key))))
}

impl State {
    /// Without `call`, nothing is known of it but its function.
    pub(super) fn start_sending(
        &mut self,
        slot: Slot,
        (clause, key): (&Clause, VariableSet),
        uses: &RuleUse,
        call: Option<&Call>,
        output: &mut Output,
    ) {
        for pattern in uses.patterns(clause, 0) {
            let fit = call.map_or(Fit::Unknown, |call| Binding::fit_entry(pattern, call, clause));
            output.tally.instances[uses.clause][0] += u64::from(!matches!(fit, Fit::No));
            match fit {
                Fit::No => {}
                _ if !self.predict => {}
                Fit::Yes(binding) if pattern.result == Term::Any => {
                    self.causality.release(slot, channel(uses.clause, &binding, key), false)
                }
                Fit::Yes(arguments) => {
                    let entry = self.causality.seal(slot);
                    self.sending.push(Sending { clause: uses.clause, arguments, entry });
                }
                Fit::Unknown => self.release_unknown(slot, output),
            }
        }
    }

    /// Without `call`, it did not return.
    pub(super) fn finish_sending(
        &mut self,
        slot: Slot,
        (clause, key): (&Clause, VariableSet),
        uses: &RuleUse,
        call: Option<&Call>,
        output: &mut Output,
    ) {
        let is_own = |sending: &mut Sending| {
            sending.clause == uses.clause && sending.entry.moment.slot == slot
        };
        let Some(Sending { entry, .. }) = self.sending.extract_if(.., is_own).last() else {
            return;
        };
        for pattern in uses.patterns(clause, 0) {
            match call
                .map_or(Fit::Unknown, |call| Binding::fit(pattern, call, clause.variables.len()))
            {
                Fit::Yes(binding) => {
                    self.causality.publish(&entry, channel(uses.clause, &binding, key))
                }
                Fit::No => {}
                Fit::Unknown => {
                    output.doubt_order();
                    self.causality.publish_everywhere(&entry);
                }
            }
        }
    }

    /// The thread's running senders will never be seen to return.
    pub(super) fn abandon_sending(&mut self, slot: Slot) {
        for sending in self.sending.extract_if(.., |sending| sending.entry.moment.slot == slot) {
            self.causality.publish_everywhere(&sending.entry);
        }
    }

    pub(super) fn finish_receiving(
        &mut self,
        slot: Slot,
        (clause, key): (&Clause, VariableSet),
        uses: &RuleUse,
        call: Option<&Call>,
        output: &mut Output,
    ) {
        for pattern in uses.patterns(clause, 1) {
            let fit = call
                .map_or(Fit::Unknown, |call| Binding::fit(pattern, call, clause.variables.len()));
            output.tally.instances[uses.clause][1] += u64::from(matches!(fit, Fit::Yes(_)));
            match fit {
                Fit::No => {}
                _ if !self.predict => {}
                Fit::Yes(binding) => {
                    self.causality.acquire(slot, channel(uses.clause, &binding, key), false);
                    for Sending { clause, arguments, entry } in &self.sending {
                        if *clause == uses.clause && binding.agrees_on(arguments, key) {
                            self.causality.learn(slot, entry);
                        }
                    }
                }
                Fit::Unknown => self.acquire_unknown(slot, output),
            }
        }
    }
}
