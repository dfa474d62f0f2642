//! Takes signals as messages, with who sent them.

use std::{
    io,
    mem::MaybeUninit,
    os::fd::{AsRawFd, OwnedFd},
};

use nix::sys::{
    signal::{SigHandler, SigSet, SigmaskHow, Signal},
    signalfd::{SfdFlags, SignalFd},
};
use tokio::io::{Interest, unix::AsyncFd};

pub use crate::inherited::Inherited;

/// Signals that are blocked, and wait to be read.
pub struct Signals(SignalFd);

/// [`Signals`] that a tokio task can wait for.
pub struct Listening(AsyncFd<SignalFd>);

/// One signal.
#[derive(Clone, Copy, Debug)]
pub struct Received {
    /// Such as `libc::SIGINT`.
    pub number: i32,
    /// The terminal sent it, and so sent it to the whole foreground group.
    pub is_from_kernel: bool,
}

/// nix can learn a signal's action only by replacing it.
pub(crate) fn is_ignored(signal: Signal) -> bool {
    let mut action = MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: nothing is changed, and zeroes are a valid action, as is what the kernel writes.
    unsafe {
        libc::sigaction(signal as i32, std::ptr::null(), action.as_mut_ptr());
        action.assume_init().sa_sigaction == libc::SIG_IGN
    }
}

pub(crate) fn set_ignored(signal: Signal, is_ignored: bool) {
    let action = if is_ignored { SigHandler::SigIgn } else { SigHandler::SigDfl };
    // SAFETY: neither action runs any code. It fails only for a signal that cannot be caught.
    let _ = unsafe { nix::sys::signal::signal(signal, action) };
}

/// `SigSet::add` takes no real-time signal, since nix has no names for them.
fn set_of(numbers: &[i32]) -> SigSet {
    let mut set = *SigSet::empty().as_ref();
    // SAFETY: the set is initialised, and `sigaddset` refuses a number that is no signal's.
    unsafe {
        for &number in numbers {
            libc::sigaddset(&raw mut set, number);
        }
        SigSet::from_sigset_t_unchecked(set)
    }
}

impl Signals {
    /// Must come before any thread is started, since each inherits the blocking.
    pub fn take(numbers: &[i32]) -> io::Result<(Self, Inherited)> {
        Self::take_set(&set_of(numbers))
    }

    fn take_set(set: &SigSet) -> io::Result<(Self, Inherited)> {
        // While it is ignored, a child's stops are not signalled and its status is thrown away.
        let ignores_children = is_ignored(Signal::SIGCHLD);
        set_ignored(Signal::SIGCHLD, false);
        let blocked = set.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        let queue = SignalFd::with_flags(set, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
        Ok((Self(queue), Inherited { blocked, ignores_children }))
    }

    /// Needs a tokio runtime.
    pub fn listen(self) -> io::Result<Listening> {
        readiness(self.0).map(Listening)
    }
}

/// Lets a tokio task wait until the descriptor can be read.
pub(crate) fn readiness<T: AsRawFd + Into<OwnedFd>>(descriptor: T) -> io::Result<AsyncFd<T>> {
    // SAFETY: it owns its descriptor, which so stays open, and the same, while the `AsyncFd` lives.
    Ok(unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }?)
}

impl Listening {
    /// Waits for a signal. Safe to cancel.
    pub async fn next(&self) -> io::Result<Received> {
        let read = |queue: &SignalFd| queue.read_signal()?.ok_or(io::ErrorKind::WouldBlock.into());
        let about = self.0.async_io(Interest::READABLE, read).await?;
        Ok(Received {
            number: about.ssi_signo.cast_signed(),
            is_from_kernel: about.ssi_code == libc::SI_KERNEL,
        })
    }
}

/// The signals of job control. Each is left pending while the monitor takes its probes out, so a
/// SIGCONT that comes meanwhile still cancels it.
pub struct Stops {
    set: SigSet,
    pending: AsyncFd<SignalFd>,
}

impl Stops {
    /// Needs a tokio runtime, and must come after [`Signals::take`] and before any thread is started.
    pub fn hold() -> io::Result<Self> {
        let stops = [Signal::SIGTSTP, Signal::SIGTTIN, Signal::SIGTTOU];
        let set = stops.into_iter().filter(|&signal| !is_ignored(signal)).collect();
        let (Signals(queue), _) = Signals::take_set(&set)?;
        Ok(Self { set, pending: readiness(queue)? })
    }

    /// Returns when the monitor has been asked to stop. Safe to cancel.
    pub async fn asked(&self) -> io::Result<()> {
        self.pending.readable().await.map(|mut ready| ready.clear_ready())
    }

    /// Stops the monitor as it was asked to, and returns when it is continued.
    pub fn obey(&self) {
        // With a valid set, neither call can fail.
        let _ = self.set.thread_unblock();
        let _ = self.set.thread_block();
    }
}
