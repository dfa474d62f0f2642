//! Starts a program so that it is watched from its first instruction, and follows what it starts.
//!
//! ptrace holds a process still while its probes go in. It writes nothing into the process, so if
//! the monitor is killed, the kernel lets the process run on. Only main threads are traced; what
//! other threads fork or load is picked up from the ring, a moment late.

mod ptrace;

use std::{
    collections::HashMap,
    io::{self, Read, Write},
    os::{fd::AsRawFd, unix::process::CommandExt},
    process::Command,
    time::{Duration, Instant},
};

use contract_common::PAUSE_SIGNAL;
use libc::c_int;

use self::ptrace::{Change, Report, Stop};
use super::{Monitor, Sink, WatchId, signals::Inherited};

#[derive(Clone, Copy, PartialEq)]
enum Tracee {
    /// Its parent has reported it, but it has yet to make its first stop.
    Expected {
        shares_memory: bool,
    },
    /// It has made its first stop, and waits until its parent says what it is.
    Early,
    Running,
}

/// A program that was started under trace, with the processes that descend from it.
pub struct Launched {
    /// The first process.
    pub pid: u32,
    watch: WatchId,
    /// Keep tracing after the first program has started.
    follows: bool,
    tracees: HashMap<u32, Tracee>,
    /// As a shell gives it: 128 plus the signal, if one ended the program.
    pub status: Option<u8>,
    /// The program has been let go past its start-up, and may have done something.
    pub has_run: bool,
    is_stopped: bool,
}

/// What a sink tells the launcher.
pub trait Verdict: Sink {
    /// Whether the process could not be watched.
    fn has_failed(&self, pid: u32) -> bool;
}

impl Launched {
    /// The calling thread becomes the tracer, and must be the one that calls [`tend`](Self::tend).
    pub fn spawn(
        mut command: Command,
        inherited: Inherited,
        watch: WatchId,
        follows: bool,
    ) -> io::Result<Self> {
        inherited.pass_to(&mut command);
        Self::start(command, watch, follows)
    }

    pub(crate) fn start(mut command: Command, watch: WatchId, follows: bool) -> io::Result<Self> {
        let (mut pid_reader, pid_writer) = io::pipe()?;
        let (go_reader, go_writer) = io::pipe()?;
        let go_descriptor = go_writer.as_raw_fd();
        let wait_for_tracer = move || {
            // SAFETY: this is the child's own copy, which nothing else in it will use.
            unsafe { rustix::io::close(go_descriptor) };
            (&pid_writer).write_all(&std::process::id().to_ne_bytes())?;
            // The end of the pipe says go, so the program also starts if the monitor dies.
            (&go_reader).read(&mut [0]).map(drop)
        };
        // SAFETY: the closure only makes system calls, and allocates nothing.
        unsafe { command.pre_exec(wait_for_tracer) };
        // `spawn` does not return until the `exec`, which waits for this thread.
        let spawner = std::thread::spawn(move || command.spawn().map(drop));
        let mut pid = [0; 4];
        let seized = pid_reader.read_exact(&mut pid).and_then(|()| {
            ptrace::seize(u32::from_ne_bytes(pid), follows).map_err(|error| {
                io::Error::other(format!("cannot trace it ({error}); is ptrace forbidden, or contractmon itself being traced?"))
            })
        });
        let pid = u32::from_ne_bytes(pid);
        let launched = Self {
            pid,
            watch,
            follows,
            tracees: HashMap::from([(pid, Tracee::Running)]),
            status: None,
            has_run: false,
            is_stopped: false,
        };
        if seized.is_err() && pid != 0 {
            launched.signal(libc::SIGKILL);
        }
        drop(go_writer);
        spawner
            .join()
            .map_err(|_| io::Error::other("the thread that starts it failed"))?
            .and(seized)?;
        Ok(launched)
    }

    /// Sends the program a signal. Until it is reaped, its id cannot be another process's.
    pub fn signal(&self, number: c_int) {
        if self.status.is_none() {
            ptrace::kill(self.pid, number);
        }
    }

    /// Whether a signal for the monitor's process group reaches it too.
    pub fn is_in_our_group(&self) -> bool {
        let pid = rustix::process::Pid::from_raw(self.pid as i32);
        rustix::process::getpgid(pid) == Ok(rustix::process::getpgrp())
    }

    /// Lets the program take a stop signal that came for the whole job, before the monitor stops
    /// too: until its tracer passes the signal on, it can neither stop nor run its handler.
    pub fn await_stop(&mut self, monitor: &mut Monitor, sink: &mut impl Verdict) {
        /// It may ignore the signal, or not have been sent it.
        const PATIENCE: Duration = Duration::from_secs(1);
        let start = Instant::now();
        loop {
            let was_stopped = self.is_stopped;
            self.tend(monitor, sink);
            let is_traced = self.follows || !self.has_run;
            if was_stopped || !is_traced || self.status.is_some() || start.elapsed() > PATIENCE {
                return;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// Handles every stop and exit that is waiting. Call it on each SIGCHLD.
    pub fn tend(&mut self, monitor: &mut Monitor, sink: &mut impl Verdict) {
        while let Some(Report { pid, change }) = ptrace::next_report() {
            match change {
                Change::Stopped(stop) => self.on_stop(pid, stop, monitor, sink),
                Change::Ended(status) => {
                    self.tracees.remove(&pid);
                    if pid == self.pid {
                        self.status = Some(status);
                    }
                }
            }
        }
    }

    fn on_stop(&mut self, pid: u32, stop: Stop, monitor: &mut Monitor, sink: &mut impl Verdict) {
        if pid == self.pid {
            self.is_stopped = stop == Stop::JobControl;
        }
        match (stop, self.tracees.get(&pid).copied()) {
            _ if self.is_refused(pid, sink) => self.signal(libc::SIGKILL),
            (_, None) => drop(self.tracees.insert(pid, Tracee::Early)),
            (_, Some(Tracee::Expected { shares_memory })) => {
                self.start_child(pid, shares_memory, monitor, sink)
            }
            (Stop::Fork { shares_memory }, _) => {
                if let Some(child) = ptrace::new_child(pid)
                    && self.tracees.insert(child, Tracee::Expected { shares_memory })
                        == Some(Tracee::Early)
                {
                    self.start_child(child, shares_memory, monitor, sink);
                }
                ptrace::resume(pid);
            }
            (Stop::Exec, _) => self.place_probes(pid, true, monitor, sink),
            (Stop::JobControl, _) => ptrace::listen(pid),
            (Stop::Signal(signal), _)
                if signal == PAUSE_SIGNAL as c_int
                    && ptrace::is_signal_from_kernel(pid)
                    && monitor.claim_pause(pid, sink) =>
            {
                self.place_probes(pid, false, monitor, sink);
            }
            (Stop::Signal(signal), _) => ptrace::resume_with_signal(pid, signal),
            (Stop::Other, _) => ptrace::resume(pid),
        }
    }

    /// A program that cannot be watched is ended only while it has run none of its own code.
    fn is_refused(&self, pid: u32, sink: &impl Verdict) -> bool {
        pid == self.pid && !self.has_run && sink.has_failed(pid)
    }

    fn start_child(
        &mut self,
        pid: u32,
        shares_memory: bool,
        monitor: &mut Monitor,
        sink: &mut impl Verdict,
    ) {
        self.tracees.insert(pid, Tracee::Running);
        // The child of a `vfork` does nothing until its `exec`.
        if !shares_memory {
            monitor.catch_up(self.watch, pid, false, sink);
        }
        ptrace::resume(pid);
    }

    fn place_probes(
        &mut self,
        pid: u32,
        is_exec: bool,
        monitor: &mut Monitor,
        sink: &mut impl Verdict,
    ) {
        monitor.catch_up(self.watch, pid, is_exec, sink);
        if self.is_refused(pid, sink) {
            return self.signal(libc::SIGKILL);
        }
        self.has_run |= pid == self.pid && monitor.has_started(pid);
        if self.has_run && !self.follows {
            monitor.untrace(pid, sink);
            return ptrace::detach(pid);
        }
        ptrace::resume(pid);
    }
}
