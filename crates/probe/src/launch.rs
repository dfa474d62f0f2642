//! Starts a program so that it is watched from its first instruction, and follows what it starts.
//!
//! ptrace holds a process still while its probes go in. It writes nothing into the process, so if
//! the monitor is killed, the kernel lets the process run on. Only main threads are traced; what
//! other threads fork or load is picked up from the ring, a moment late.

use std::{
    collections::HashMap,
    io::{self, Read, Write},
    mem::MaybeUninit,
    os::{fd::AsRawFd, unix::process::CommandExt},
    process::Command,
    time::{Duration, Instant},
};

use contract_common::PAUSE_SIGNAL;
use libc::{c_int, c_uint};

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

pub struct Launched {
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
    fn has_failed(&self, pid: u32) -> bool;
}

fn ptrace(request: c_uint, pid: u32, data: usize) -> io::Result<()> {
    // SAFETY: of the requests used here, those that write are given a pointer to enough room.
    match unsafe { libc::ptrace(request, pid, 0usize, data) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// A process that was killed meanwhile cannot be resumed, and need not be.
fn resume(request: c_uint, pid: u32, signal: c_int) {
    let _ = ptrace(request, pid, signal as usize);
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
            unsafe { libc::close(go_descriptor) };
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
            let forks = if follows { libc::PTRACE_O_TRACEFORK | libc::PTRACE_O_TRACEVFORK } else { 0 };
            ptrace(libc::PTRACE_SEIZE, u32::from_ne_bytes(pid), (libc::PTRACE_O_TRACEEXEC | forks) as usize)
                .map_err(|error| io::Error::other(format!("cannot trace it ({error}); is ptrace forbidden, or contractmon itself being traced?")))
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

    /// Until it is reaped, its id cannot be another process's.
    pub fn signal(&self, number: c_int) {
        if self.status.is_none() {
            // SAFETY: plain integers.
            unsafe { libc::kill(self.pid as i32, number) };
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
        loop {
            let mut status = 0;
            // SAFETY: `status` is valid to write.
            let pid =
                match unsafe { libc::waitpid(-1, &raw mut status, libc::WNOHANG | libc::__WALL) } {
                    pid @ 1.. => pid as u32,
                    _ => return,
                };
            if libc::WIFSTOPPED(status) {
                self.on_stop(pid, status >> 16, libc::WSTOPSIG(status), monitor, sink);
                continue;
            }
            self.tracees.remove(&pid);
            if pid == self.pid {
                self.status = Some(if libc::WIFEXITED(status) {
                    libc::WEXITSTATUS(status)
                } else {
                    128 + libc::WTERMSIG(status)
                } as u8);
            }
        }
    }

    fn on_stop(
        &mut self,
        pid: u32,
        event: c_int,
        signal: c_int,
        monitor: &mut Monitor,
        sink: &mut impl Verdict,
    ) {
        if pid == self.pid {
            self.is_stopped = event == libc::PTRACE_EVENT_STOP && signal != libc::SIGTRAP;
        }
        match (event, self.tracees.get(&pid).copied()) {
            _ if self.is_refused(pid, sink) => self.signal(libc::SIGKILL),
            (_, None) => drop(self.tracees.insert(pid, Tracee::Early)),
            (_, Some(Tracee::Expected { shares_memory })) => {
                self.start_child(pid, shares_memory, monitor, sink)
            }
            (libc::PTRACE_EVENT_FORK | libc::PTRACE_EVENT_VFORK, _) => {
                let mut child: libc::c_ulong = 0;
                let shares_memory = event == libc::PTRACE_EVENT_VFORK;
                if ptrace(libc::PTRACE_GETEVENTMSG, pid, &raw mut child as usize).is_ok()
                    && self.tracees.insert(child as u32, Tracee::Expected { shares_memory })
                        == Some(Tracee::Early)
                {
                    self.start_child(child as u32, shares_memory, monitor, sink);
                }
                resume(libc::PTRACE_CONT, pid, 0);
            }
            (libc::PTRACE_EVENT_EXEC, _) => self.place_probes(pid, true, monitor, sink),
            // Job control: it stays stopped until a SIGCONT, as it would without a tracer.
            (libc::PTRACE_EVENT_STOP, _) if signal != libc::SIGTRAP => {
                resume(libc::PTRACE_LISTEN, pid, 0)
            }
            (0, _)
                if signal == PAUSE_SIGNAL as c_int
                    && is_from_kernel(pid)
                    && monitor.claim_pause(pid, sink) =>
            {
                self.place_probes(pid, false, monitor, sink);
            }
            (0, _) => resume(libc::PTRACE_CONT, pid, signal),
            _ => resume(libc::PTRACE_CONT, pid, 0),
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
        resume(libc::PTRACE_CONT, pid, 0);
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
            return resume(libc::PTRACE_DETACH, pid, 0);
        }
        resume(libc::PTRACE_CONT, pid, 0);
    }
}

fn is_from_kernel(pid: u32) -> bool {
    let mut about = MaybeUninit::<libc::siginfo_t>::zeroed();
    // SAFETY: zeroes are a valid `siginfo_t`, and so is what the kernel writes.
    ptrace(libc::PTRACE_GETSIGINFO, pid, about.as_mut_ptr() as usize).is_ok()
        && unsafe { about.assume_init() }.si_code == libc::SI_KERNEL
}
