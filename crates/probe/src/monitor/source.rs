//! The monitor as an [`EventSource`].

use std::{io, pin::Pin, process::Command};

use contractmon_core::{
    budget::{Probing, Spending},
    source::{EventSource, Period, WatchStatus},
    trace::Event,
};

use super::Monitor;
use crate::{
    Notice, ProbeError, Sink, WatchId, WatchSpec,
    launch::{Launched, Verdict},
};

/// A program that the monitor has started.
pub(super) struct Launch {
    watch: WatchId,
    program: Launched,
    has_failed: bool,
}

/// Passes everything on, and notes whether the launched program could not be watched.
struct Listener<'a> {
    sink: &'a mut dyn Sink,
    pid: u32,
    has_failed: &'a mut bool,
}

impl Sink for Listener<'_> {
    fn event(&mut self, watch: WatchId, event: Event) {
        self.sink.event(watch, event);
    }

    fn notice(&mut self, watch: WatchId, pid: u32, notice: Notice) {
        *self.has_failed |= pid == self.pid
            && matches!(&notice, Notice::Failed(error) if !matches!(error, ProbeError::NoProcess(_)));
        self.sink.notice(watch, pid, notice);
    }

    fn followed(&mut self, watch: WatchId, pid: u32) {
        self.sink.followed(watch, pid);
    }
}

impl Verdict for Listener<'_> {
    fn has_failed(&self, pid: u32) -> bool {
        pid == self.pid && *self.has_failed
    }
}

impl Monitor {
    /// Does nothing unless a program was launched.
    fn with_launched(
        &mut self,
        sink: &mut dyn Sink,
        work: impl FnOnce(&mut Launched, &mut Self, &mut Listener),
    ) {
        if let Some(mut launch) = self.launch.take() {
            let (pid, has_failed) = (launch.program.pid, &mut launch.has_failed);
            work(&mut launch.program, self, &mut Listener { sink, pid, has_failed });
            self.launch = Some(launch);
        }
    }
}

impl EventSource for Monitor {
    fn add_watch(&mut self, spec: WatchSpec, follows_descendants: bool) -> WatchId {
        let watch = Self::add_watch(self, spec);
        if follows_descendants {
            self.follow_descendants(watch);
        }
        watch
    }

    fn remove_watch(&mut self, watch: WatchId, sink: &mut dyn Sink) -> Probing {
        Self::remove_watch(self, watch, sink)
    }

    fn attach(&mut self, watch: WatchId, pid: u32, sink: &mut dyn Sink) -> Result<(), ProbeError> {
        Self::attach(self, watch, pid, sink)
    }

    fn launch(&mut self, watch: WatchId, command: Command) -> io::Result<u32> {
        // The tracer reaps every child, so a second one would take the first one's stops.
        let own = self.watches.get(&watch).filter(|_| self.launch.is_none());
        let own = own.ok_or_else(|| io::Error::other("only one program can be launched"))?;
        let program = Launched::start(command, watch, own.spec.follows_children)?;
        Ok(self.launch.insert(Launch { watch, program, has_failed: false }).program.pid)
    }

    fn release(&mut self, pids: &[u32], sink: &mut dyn Sink) {
        Self::release(self, pids, sink);
    }

    fn rehearse(
        &mut self,
        spec: &WatchSpec,
        pid: u32,
        sink: &mut dyn Sink,
    ) -> Result<(), ProbeError> {
        self.rehearse_in_background(spec, pid, sink)
    }

    fn wait(&self) -> Pin<Box<dyn Future<Output = ()> + '_>> {
        Box::pin(Self::wait(self))
    }

    fn step(&mut self, sink: &mut dyn Sink) {
        let is_starting = self.launch.as_ref().is_some_and(|launch| !launch.program.has_run);
        self.with_launched(sink, |program, monitor, listener| {
            program.tend(monitor, listener);
            // A failure matters to the tracer only until the program has run.
            if is_starting {
                monitor.step(listener);
            }
        });
        if !is_starting {
            Self::step(self, sink);
        }
    }

    fn set_paused(&mut self, is_paused: bool, sink: &mut dyn Sink) {
        if !is_paused {
            return self.resume();
        }
        self.pause(sink);
        self.with_launched(sink, |program, monitor, listener| {
            program.await_stop(monitor, listener)
        });
    }

    fn spending(&self, watch: WatchId, period: Period) -> Spending {
        let Some(watch) = self.watches.get(&watch) else { return Spending::default() };
        let ledger = match period {
            Period::LastMinute => &watch.ledgers.recent,
            Period::WholeWatch => &watch.ledgers.overall,
        };
        ledger.spending(watch.spec.contracts.clauses.iter().map(|clause| &*clause.name))
    }

    fn status(&self, watch: WatchId) -> WatchStatus {
        let launch = self.launch.as_ref().filter(|launch| launch.watch == watch);
        WatchStatus {
            pids: self.pids(watch),
            has_work: self.has_work(watch),
            probing: self.probing(watch),
            never_watched: self.never_watched(watch),
            exit_status: launch.and_then(|launch| launch.program.status),
        }
    }
}
