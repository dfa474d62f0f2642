//! Gives one process its turn: settles its account, updates its probes, or removes it.

use std::time::Instant;

use super::{BUSY_PAUSE, IDLE_PAUSE, Monitor, Watch};
use crate::{
    ProbeError, Sink,
    links::Closing,
    translate::Output,
    watched::{Surroundings, WatchedProcess},
};

impl Monitor {
    /// Lends `work` the process in `slot`, with all that it shares. `None` if the slot is empty.
    pub(super) fn with<T>(
        &mut self,
        slot: usize,
        sink: &mut dyn Sink,
        work: impl FnOnce(&mut WatchedProcess, &mut Surroundings) -> T,
    ) -> Option<T> {
        let member = self.by_slot[slot].as_mut()?;
        let Watch { spec, lenient_spec, catalog, plans, ledgers, .. } =
            self.watches.get_mut(&member.watch)?;
        let spec = if member.is_followed() { lenient_spec } else { spec };
        let output = Output { watch: member.watch, catalog, sink };
        Some(work(
            &mut member.watched,
            &mut Surroundings {
                kernel: &mut self.kernel,
                binaries: &mut self.binaries,
                background: &self.background,
                spec,
                plans,
                ledgers,
                output,
            },
        ))
    }

    pub(super) fn account(&mut self, slot: usize, is_drained: bool, sink: &mut dyn Sink) {
        let settle = |watched: &mut WatchedProcess, around: &mut Surroundings| {
            (watched.account(is_drained, around), watched.probe_count())
        };
        if let Some((usage, probes)) = self.with(slot, sink, settle)
            && let Some(watch) =
                self.by_slot[slot].as_ref().and_then(|member| self.watches.get_mut(&member.watch))
        {
            watch.recent.add_recent(&usage);
            watch.overall.add(&usage);
            watch.most_probes = watch.most_probes.max(probes);
        }
    }

    pub(super) fn tend(&mut self, slot: usize, sink: &mut dyn Sink) -> Result<(), ProbeError> {
        if self.is_paused {
            return Ok(());
        }
        self.account(slot, !self.has_backlog, sink);
        let outcome = self.with(slot, sink, WatchedProcess::tend).unwrap_or(Ok(()));
        let Some(member) = &mut self.by_slot[slot] else { return outcome };
        let records = member.watched.translator.records;
        let longest = if std::mem::replace(&mut member.records_tended, records) == records {
            IDLE_PAUSE
        } else {
            BUSY_PAUSE
        };
        let now = Instant::now();
        member.due = now + member.watched.patience(now).min(longest);

        if member.watched.has_plan() {
            (member.was_examined, member.is_bystander) = (true, !member.watched.has_probes());
        }
        self.follow_new(slot, sink);
        match outcome {
            Err(ProbeError::Unresolved(names)) if self.may_stand_by(slot, &names) => {
                self.by_slot[slot]
                    .iter_mut()
                    .for_each(|own| (own.was_examined, own.is_bystander) = (true, true));
                let stand_by = |watched: &mut WatchedProcess, around: &mut Surroundings| {
                    watched.stand_by(names, around)
                };
                self.with(slot, sink, stand_by).unwrap_or(Ok(()))
            }
            outcome => outcome,
        }
    }

    pub(super) fn tend_or_fail(&mut self, slot: usize, sink: &mut dyn Sink) {
        if let Err(error) = self.tend(slot, sink) {
            self.fail(slot, error, sink);
        }
    }

    pub(super) fn fail(&mut self, slot: usize, error: ProbeError, sink: &mut dyn Sink) {
        let Some(member) = &self.by_slot[slot] else { return };
        // Much can fail while a process exits, and none of it matters.
        if !member.watched.process.is_exiting() {
            let (watch, pid) = (member.watch, member.watched.translator.pid);
            self.remove(slot, sink);
            self.report_failure(watch, pid, error, sink);
        }
    }

    pub(super) fn remove(&mut self, slot: usize, sink: &mut dyn Sink) {
        let mut closing = Closing::default();
        self.with(slot, sink, |watched, around| watched.remove(&mut closing, around));
        self.closing.absorb(&mut closing);
        if let Some(member) = self.by_slot[slot].take() {
            self.slots.remove(&member.watched.translator.pid);
        }
    }
}
