//! The system calls of a tracer.
//!
//! nix has no names for real-time signals, so its `waitpid` fails on a stop that one caused, and its
//! `cont` cannot pass one on. Signals are therefore plain numbers here.

use std::io;

use nix::{
    sys::ptrace::{self, Options},
    unistd::Pid,
};
use rustix::process::WaitOptions;

/// What has become of a child or a tracee.
pub(super) struct Report {
    pub(super) pid: u32,
    pub(super) change: Change,
}

pub(super) enum Change {
    Stopped(Stop),
    /// With its status as a shell gives it: 128 plus the signal, if one ended it.
    Ended(u8),
}

/// Why a tracee has stopped.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stop {
    /// It is about to take this signal.
    Signal(i32),
    Fork {
        shares_memory: bool,
    },
    Exec,
    /// It would have stopped without a tracer too, until a SIGCONT.
    JobControl,
    /// It has just been born, or been continued.
    Other,
}

fn id(pid: u32) -> Pid {
    Pid::from_raw(pid.cast_signed())
}

/// Starts to trace a process without stopping it.
pub(super) fn seize(pid: u32, follows_forks: bool) -> io::Result<()> {
    let mut options = Options::PTRACE_O_TRACEEXEC;
    options.set(Options::PTRACE_O_TRACEFORK | Options::PTRACE_O_TRACEVFORK, follows_forks);
    Ok(ptrace::seize(id(pid), options)?)
}

/// Does not wait.
pub(super) fn next_report() -> Option<Report> {
    let every_kind = WaitOptions::from_bits_retain(libc::__WALL.cast_unsigned());
    let (pid, status) = rustix::process::wait(WaitOptions::NOHANG | every_kind).ok()??;
    let change = match status.stopping_signal() {
        Some(signal) => Change::Stopped(match status.as_raw() >> 16 {
            0 => Stop::Signal(signal),
            libc::PTRACE_EVENT_FORK => Stop::Fork { shares_memory: false },
            libc::PTRACE_EVENT_VFORK => Stop::Fork { shares_memory: true },
            libc::PTRACE_EVENT_EXEC => Stop::Exec,
            libc::PTRACE_EVENT_STOP if signal != libc::SIGTRAP => Stop::JobControl,
            _ => Stop::Other,
        }),
        None => {
            let by_signal = status.terminating_signal().map(|signal| 128 + signal);
            Change::Ended(status.exit_status().or(by_signal)? as u8)
        }
    };
    Some(Report { pid: pid.as_raw_nonzero().get().cast_unsigned(), change })
}

/// The child of a tracee that has stopped at a fork.
pub(super) fn new_child(pid: u32) -> Option<u32> {
    ptrace::getevent(id(pid)).ok()?.try_into().ok()
}

/// Whether the kernel sent the signal that a tracee is about to take.
pub(super) fn is_signal_from_kernel(pid: u32) -> bool {
    ptrace::getsiginfo(id(pid)).is_ok_and(|about| about.si_code == libc::SI_KERNEL)
}

/// Here and below, failure means that the tracee was killed meanwhile, and needs nothing more.
pub(super) fn resume(pid: u32) {
    let _ = ptrace::cont(id(pid), None);
}

pub(super) fn detach(pid: u32) {
    let _ = ptrace::detach(id(pid), None);
}

pub(super) fn resume_with_signal(pid: u32, signal: i32) {
    // SAFETY: this request reads and writes no memory.
    unsafe { libc::ptrace(libc::PTRACE_CONT, pid, 0usize, signal as usize) };
}

/// Leaves a tracee stopped until it gets a SIGCONT. nix lacks this request.
pub(super) fn listen(pid: u32) {
    // SAFETY: this request reads and writes no memory.
    unsafe { libc::ptrace(libc::PTRACE_LISTEN, pid, 0usize, 0usize) };
}

pub(super) fn kill(pid: u32, signal: i32) {
    // SAFETY: it takes plain integers.
    unsafe { libc::kill(pid.cast_signed(), signal) };
}
