//! `sync` in Java, where the calls that hand something over also run the program's own code.
//!
//! `Runnable.run` receives its task before that starts, and `compute` hands over what its function
//! did. So such a clause hides nothing that happens inside its calls, and it says more than a native
//! one: all that is done inside a receiver comes after the senders so far, and all that is done
//! inside a sender comes before later receivers. A receiver may return before its sender does, so it
//! learns what a running sender has done by then.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{
    call::{Call, Fit},
    callees::{Mention, Side},
    causality::Channel,
    clock::Slot,
    handoff::channel,
    timeline::Step,
};
use crate::contract::{Term, VariableSet};

/// A running call that sends or receives.
pub(super) struct OpenHandoff {
    /// Where in the trace it was entered.
    position: u64,
    channel: Channel,
    sends: bool,
}

/// The state of all Java `sync` clauses, which count only while predictions are made. Each thread has its own [`OpenHandoff`]s.
#[derive(Default)]
pub(super) struct CallbackHandoffs {
    /// The threads that are inside a sender, once for each.
    running: FxHashMap<Channel, SmallVec<[Slot; 2]>>,
}

impl CallbackHandoffs {
    /// Without `call`, nothing is known of it but its function.
    pub(super) fn enter(
        &mut self,
        step: &mut Step,
        mention: Mention,
        key: VariableSet,
        call: Option<&Call>,
    ) {
        for side in [Side::Left, Side::Right] {
            let sends = side == Side::Left;
            let fits = mention.patterns(side).zip(mention.entry_fits(side, call));
            for (pattern, fit) in fits.filter(|(_, fit)| !matches!(fit, Fit::No)) {
                step.output.tally.instances[mention.index][0] += u64::from(sends);
                match fit {
                    // A receiver that is told by its result is left to `finish`.
                    _ if !sends && pattern.result != Term::Any => {}
                    Fit::Yes(binding) if key & !binding.bound == 0 => {
                        self.open(step, channel(mention.index, &binding, key), sends)
                    }
                    _ if sends => step.release_unknown(),
                    _ => step.acquire_unknown(),
                }
            }
        }
    }

    fn open(&mut self, step: &mut Step, channel: Channel, sends: bool) {
        if sends {
            self.running.entry(channel.clone()).or_default().push(step.slot);
        }
        let position = step.timeline.position();
        step.thread.handoffs.push(OpenHandoff { position, channel, sends });
    }

    /// The thread is about to do something, which comes after what its open receivers can have got.
    #[cold]
    pub(super) fn receive_inside(&self, step: &mut Step) {
        let open = std::mem::take(&mut step.thread.handoffs);
        for handoff in open.iter().filter(|handoff| !handoff.sends) {
            self.receive(step, &handoff.channel);
        }
        step.thread.handoffs = open;
    }

    fn receive(&self, step: &mut Step, channel: &Channel) {
        let causality = &mut step.timeline.causality;
        causality.acquire(step.slot, channel.clone(), false);
        for &sender in self.running.get(channel).into_iter().flatten() {
            if sender != step.slot {
                let so_far = causality.seal(sender);
                causality.learn(step.slot, &so_far);
            }
        }
    }

    /// The calls that were entered from `position` on are over. Call it before their ends are
    /// stamped: a sender's own return is no part of what it hands over.
    pub(super) fn close(&mut self, step: &mut Step, position: u64) {
        while let Some(handoff) = step.thread.handoffs.pop_if(|open| open.position >= position) {
            if handoff.sends
                && let Some(senders) = self.running.get_mut(&handoff.channel)
            {
                if let Some(index) = senders.iter().position(|&slot| slot == step.slot) {
                    senders.swap_remove(index);
                }
                if senders.is_empty() {
                    self.running.remove(&handoff.channel);
                }
                step.timeline.causality.release(step.slot, handoff.channel, false);
            }
        }
    }

    /// A call has ended. Without `call`, it did not return, or its entry was not seen.
    pub(super) fn finish(
        &self,
        step: &mut Step,
        mention: Mention,
        key: VariableSet,
        call: Option<&Call>,
    ) {
        for fit in mention.fits(Side::Right, call) {
            step.output.tally.instances[mention.index][1] += u64::from(matches!(fit, Fit::Yes(_)));
            match fit {
                Fit::No => {}
                Fit::Yes(binding) => self.receive(step, &channel(mention.index, &binding, key)),
                // Exceptions are common here, and one is no reason to doubt every clause.
                Fit::Unknown if call.is_none() => step.timeline.causality.catch_up(step.slot),
                Fit::Unknown => step.acquire_unknown(),
            }
        }
    }
}
