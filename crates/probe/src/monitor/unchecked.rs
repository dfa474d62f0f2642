//! Tells a watch's trace what its probes did not cover, so that no such clause reads as clean.

use contractmon_core::trace::{Event, Unchecked};

use super::{Monitor, Output};
use crate::{Notice, ProbeError, Sink, WatchId};

impl Monitor {
    /// The clauses that no process of the watch has had probes for so far. The trace hears of them
    /// only when the watch is removed, since a later process or library may have their functions.
    pub fn never_watched(&self, watch: WatchId) -> Vec<Unchecked> {
        let Some(watch) = self.watches.get(&watch) else { return Vec::new() };
        let reason = match watch.plans.watched.is_empty() {
            true => {
                "no process with its functions has been watched; check which process is \
                     selected, and that it has loaded their library"
            }
            false => Unchecked::SKIPPED,
        };
        let clauses = watch.spec.contracts.clauses.iter().enumerate();
        let skipped = clauses.filter(|(index, clause)| {
            clause.rule.can_be_violated() && !watch.plans.watched.contains(index)
        });
        let describe = |name: &String| Unchecked {
            clause: Some(name.clone()),
            reason: reason.to_owned(),
            withholds: false,
        };
        skipped.map(|(_, clause)| describe(&clause.name)).collect()
    }

    /// Says that no clause was checked in full.
    pub(super) fn note_unchecked(
        &mut self,
        watch: WatchId,
        pid: u32,
        reason: String,
        sink: &mut dyn Sink,
    ) {
        if let Some(own) = self.watches.get_mut(&watch) {
            let unchecked = Unchecked { clause: None, reason, withholds: false };
            Output { watch, catalog: &mut own.catalog, sink }
                .event(pid, Event::Unchecked(Box::new(unchecked)));
        }
    }

    /// The process is not watched. Unless it lacks the functions, it may break any clause unseen.
    pub(super) fn report_failure(
        &mut self,
        watch: WatchId,
        pid: u32,
        error: ProbeError,
        sink: &mut dyn Sink,
    ) {
        self.note_failure(watch, pid, &error, sink);
        sink.notice(watch, pid, Notice::Failed(error));
    }

    pub(super) fn note_failure(
        &mut self,
        watch: WatchId,
        pid: u32,
        error: &ProbeError,
        sink: &mut dyn Sink,
    ) {
        if !matches!(error, ProbeError::Unresolved(_) | ProbeError::NoProcess(_)) {
            let reason = format!(
                "a process could not be watched ({error}); mend that, or leave the process out by \
                 not following children"
            );
            self.note_unchecked(watch, pid, reason, sink);
        }
    }
}
