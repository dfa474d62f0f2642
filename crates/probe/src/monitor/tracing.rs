//! What the tracer of a launched program asks of the monitor.

use super::{MIN_PAUSE, Monitor};
use crate::{Sink, WatchId};

impl Monitor {
    /// For the tracer of a process that has stopped at a fork, an `exec` or a loader probe: brings
    /// its probes up to date before it runs on.
    pub(crate) fn catch_up(
        &mut self,
        watch: WatchId,
        pid: u32,
        is_exec: bool,
        sink: &mut dyn Sink,
    ) {
        self.drain(self.ring_records, sink);
        let slot = match self.slots.get(&pid) {
            Some(&slot) => slot,
            None => match self.admit(watch, pid) {
                Ok(slot) => slot,
                Err(error) => return self.report_failure(watch, pid, error, sink),
            },
        };
        let traced = self.with(slot, sink, |watched, around| {
            watched.translator.requests.refresh = true;
            watched.translator.requests.is_starting |= is_exec;
            watched.set_traced(true, around.kernel)
        });
        if let Some(Err(error)) = traced {
            self.report_failure(watch, pid, error, sink);
        }
        if let Err(error) = self.tend_until_planned(slot, None, sink) {
            self.fail(slot, error, sink);
        }
    }

    /// Whether a loader probe, rather than the program's own business, caused a pause signal.
    pub(crate) fn claim_pause(&mut self, pid: u32, sink: &mut dyn Sink) -> bool {
        const TRIES: usize = 50;
        (0..TRIES).any(|_| {
            self.drain(self.ring_records, sink);
            let member = self.slots.get(&pid).and_then(|&slot| self.by_slot[slot].as_mut());
            let is_ours = member.is_some_and(|member| {
                std::mem::take(&mut member.watched.translator.requests.pauses) > 0
            });
            if !is_ours {
                // Another thread's unfinished record may stand before it.
                std::thread::sleep(MIN_PAUSE);
            }
            is_ours
        })
    }

    pub(crate) fn untrace(&mut self, pid: u32, sink: &mut dyn Sink) {
        if let Some(&slot) = self.slots.get(&pid) {
            // The kernel side also checks that the process has a tracer.
            let _ =
                self.with(slot, sink, |watched, around| watched.set_traced(false, around.kernel));
        }
    }

    /// Whether the process's loader is done, and its plan made.
    pub(crate) fn has_started(&self, pid: u32) -> bool {
        self.slots
            .get(&pid)
            .and_then(|&slot| self.by_slot[slot].as_ref())
            .is_none_or(|member| member.watched.has_plan())
    }
}
