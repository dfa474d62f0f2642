//! Waits for the background to finish a plan, while every other process is served as usual.

use std::{
    sync::mpsc::{self, TryRecvError},
    time::{Duration, Instant},
};

use super::{MIN_PAUSE, Monitor};
use crate::{
    ProbeError, Sink, WatchSpec, modules_of,
    plan::{Conditions, Plan},
};

impl Monitor {
    fn is_planning(&self, slot: usize) -> bool {
        !self.is_paused && self.by_slot[slot].as_ref().is_some_and(|own| own.watched.is_planning())
    }

    fn serve_meanwhile(&mut self, left_out: Option<usize>, sink: &mut dyn Sink) {
        if !self.has_backlog {
            // The background unparks this thread.
            std::thread::park_timeout(MIN_PAUSE);
        }
        self.step_without(left_out, sink);
    }

    /// Returns once none of `slots` is planning. The process in slot `left_out` is not tended.
    pub(super) fn await_plans(&mut self, slots: &[usize], left_out: usize, sink: &mut dyn Sink) {
        while slots.iter().any(|&slot| self.is_planning(slot)) {
            self.serve_meanwhile(Some(left_out), sink);
        }
    }

    /// Tends a process until its probes fit its code, or the `patience` is over.
    pub(super) fn tend_until_planned(
        &mut self,
        slot: usize,
        patience: Option<Duration>,
        sink: &mut dyn Sink,
    ) -> Result<(), ProbeError> {
        let start = Instant::now();
        self.tend(slot, sink)?;
        while self.is_planning(slot) && patience.is_none_or(|limit| start.elapsed() < limit) {
            self.serve_meanwhile(Some(slot), sink);
            self.tend(slot, sink)?;
        }
        Ok(())
    }

    pub(super) fn rehearse_in_background(
        &mut self,
        spec: &WatchSpec,
        pid: u32,
        sink: &mut dyn Sink,
    ) -> Result<(), ProbeError> {
        let (spec, (sender, receiver)) = (spec.clone(), mpsc::channel());
        let _job = self.background.start(move || drop(sender.send(rehearse(&spec, pid))));
        loop {
            match receiver.try_recv() {
                Err(TryRecvError::Empty) => self.serve_meanwhile(None, sink),
                outcome => return outcome.map_err(crate::kernel_error)?,
            }
        }
    }
}

fn rehearse(spec: &WatchSpec, pid: u32) -> Result<(), ProbeError> {
    // A process that cannot be read now says nothing of the contracts.
    let modules =
        modules_of(pid, &spec.debug_directories).map_err(|_| ProbeError::NoProcess(pid))?;
    let conditions = Conditions { evidence: spec.evidence, ..Conditions::default() };
    let plan = Plan::new(&spec.contracts, &modules, &conditions)?;
    // Some clauses may wait for a library, as long as others are watched meanwhile.
    let fatal = plan.unresolved.filter(|names| !names.awaits_library || plan.probes.is_empty());
    fatal.map_or(Ok(()), |names| Err(names.into()))
}
