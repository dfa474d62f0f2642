//! `sync`: the entry of a sender happens before the exit of a later receiver with the same key.

use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use super::{
    call::{Binding, Call, Fit},
    callees::{Mention, Side},
    causality::Channel,
    clock::Stamp,
    timeline::Step,
};
use crate::contract::{Term, VariableSet};

/// A running sender whose result will decide its key, or whether it sent at all. A receiver may
/// return first, so until then it counts on its arguments alone.
struct Sending {
    clause: usize,
    arguments: Binding,
    entry: Stamp,
}

/// Two keys with one hash share a channel, which only adds order.
pub(super) fn channel(clause: usize, binding: &Binding, key: VariableSet) -> Channel {
    Channel::Handoff(FxBuildHasher.hash_one((clause, binding.project(key))))
}

/// The state of all `sync` clauses. What finished senders have published is in the clocks.
#[derive(Default)]
pub(super) struct SyncClauses {
    /// At most one for each pattern of a running call.
    sending: Vec<Sending>,
}

impl SyncClauses {
    /// Without `call`, nothing is known of it but its function.
    pub(super) fn start_sending(
        &mut self,
        step: &mut Step,
        mention: Mention,
        key: VariableSet,
        call: Option<&Call>,
    ) {
        for (pattern, fit) in mention.patterns(Side::Left).zip(mention.entry_fits(Side::Left, call))
        {
            step.output.tally.instances[mention.index][0] += u64::from(!matches!(fit, Fit::No));
            match fit {
                Fit::No => {}
                _ if !step.timeline.predicts() => {}
                Fit::Yes(binding) if pattern.result == Term::Any => step
                    .timeline
                    .causality
                    .release(step.slot, channel(mention.index, &binding, key), false),
                Fit::Yes(arguments) => {
                    let entry = step.timeline.causality.seal(step.slot);
                    self.sending.push(Sending { clause: mention.index, arguments, entry });
                }
                Fit::Unknown => step.release_unknown(),
            }
        }
    }

    /// Without `call`, it did not return.
    pub(super) fn finish_sending(
        &mut self,
        step: &mut Step,
        mention: Mention,
        key: VariableSet,
        call: Option<&Call>,
    ) {
        let is_own = |sending: &mut Sending| {
            sending.clause == mention.index && sending.entry.moment.slot == step.slot
        };
        let Some(Sending { entry, .. }) = self.sending.extract_if(.., is_own).last() else {
            return;
        };
        for fit in mention.fits(Side::Left, call) {
            match fit {
                Fit::Yes(binding) => {
                    step.timeline.causality.publish(&entry, channel(mention.index, &binding, key))
                }
                Fit::No => {}
                Fit::Unknown => {
                    step.output.doubt_order();
                    step.timeline.causality.publish_everywhere(&entry);
                }
            }
        }
    }

    /// The thread's running senders will never be seen to return.
    pub(super) fn abandon_sending(&mut self, step: &mut Step) {
        for sending in self.sending.extract_if(.., |sending| sending.entry.moment.slot == step.slot)
        {
            step.timeline.causality.publish_everywhere(&sending.entry);
        }
    }

    pub(super) fn finish_receiving(
        &mut self,
        step: &mut Step,
        mention: Mention,
        key: VariableSet,
        call: Option<&Call>,
    ) {
        for fit in mention.fits(Side::Right, call) {
            step.output.tally.instances[mention.index][1] += u64::from(matches!(fit, Fit::Yes(_)));
            match fit {
                Fit::No => {}
                _ if !step.timeline.predicts() => {}
                Fit::Yes(binding) => {
                    step.timeline.causality.acquire(
                        step.slot,
                        channel(mention.index, &binding, key),
                        false,
                    );
                    for Sending { clause, arguments, entry } in &self.sending {
                        if *clause == mention.index && binding.agrees_on(arguments, key) {
                            step.timeline.causality.learn(step.slot, entry);
                        }
                    }
                }
                Fit::Unknown => step.acquire_unknown(),
            }
        }
    }
}
