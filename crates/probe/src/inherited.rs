//! Remembers how signals and standard streams stood when contractmon started, so that a program
//! which it launches starts the same way.

use std::{
    os::unix::process::CommandExt,
    process::Command,
    sync::atomic::{AtomicBool, Ordering},
};

use nix::sys::signal::{SigSet, Signal};

use crate::signals::{is_ignored, set_ignored};

static STARTED_IGNORING_SIGPIPE: AtomicBool = AtomicBool::new(false);
static STARTED_CLOSED: [AtomicBool; 3] = [const { AtomicBool::new(false) }; 3];

/// Before `main`, Rust ignores SIGPIPE and opens any closed standard stream, so only a constructor
/// can tell how they were.
#[used]
// SAFETY: the C library calls these before `main`, and this one needs nothing of Rust's runtime.
#[unsafe(link_section = ".init_array")]
static NOTE_START: extern "C" fn() = {
    extern "C" fn note() {
        STARTED_IGNORING_SIGPIPE.store(is_ignored(Signal::SIGPIPE), Ordering::Relaxed);
        for (stream, is_closed) in (0..).zip(&STARTED_CLOSED) {
            // SAFETY: it only asks for the flags. The safe wrappers take only open descriptors.
            is_closed.store(unsafe { libc::fcntl(stream, libc::F_GETFD) } < 0, Ordering::Relaxed);
        }
    }
    note
};

/// How signals and standard streams stood when the monitor started, for a child to go back to.
#[derive(Clone, Copy)]
pub struct Inherited {
    pub(crate) blocked: SigSet,
    pub(crate) ignores_children: bool,
}

impl Inherited {
    /// Makes the command start as it would have without contractmon.
    pub fn pass_to(self, command: &mut Command) {
        // SAFETY: `restore` only makes system calls, and allocates nothing.
        unsafe { command.pre_exec(move || Ok(self.restore()?)) };
    }

    fn restore(&self) -> nix::Result<()> {
        set_ignored(Signal::SIGPIPE, STARTED_IGNORING_SIGPIPE.load(Ordering::Relaxed));
        set_ignored(Signal::SIGCHLD, self.ignores_children);
        for (stream, was_closed) in (0..).zip(&STARTED_CLOSED) {
            if was_closed.load(Ordering::Relaxed) {
                // SAFETY: this is the child's own copy, which nothing uses before the `exec`.
                unsafe { rustix::io::close(stream) };
            }
        }
        self.blocked.thread_set_mask()
    }
}
