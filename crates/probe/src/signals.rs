//! Takes signals as messages, with who sent them.

use std::{
    io,
    mem::MaybeUninit,
    os::fd::{FromRawFd, OwnedFd},
    sync::atomic::{AtomicBool, Ordering},
};

use tokio::io::{Interest, unix::AsyncFd};

pub struct Signals(OwnedFd);

pub struct Listening(AsyncFd<OwnedFd>);

#[derive(Clone, Copy, Debug)]
pub struct Received {
    pub number: i32,
    /// The terminal sent it, and so sent it to the whole foreground group.
    pub is_from_kernel: bool,
}

static STARTED_IGNORING_SIGPIPE: AtomicBool = AtomicBool::new(false);
static STARTED_CLOSED: [AtomicBool; 3] = [const { AtomicBool::new(false) }; 3];

/// Before `main`, Rust ignores SIGPIPE and opens any closed standard stream, so only a constructor
/// can tell how they were.
#[used]
// SAFETY: the C library calls these before `main`, and this one needs nothing of Rust's runtime.
#[unsafe(link_section = ".init_array")]
static NOTE_START: extern "C" fn() = {
    extern "C" fn note() {
        STARTED_IGNORING_SIGPIPE.store(is_ignored(libc::SIGPIPE), Ordering::Relaxed);
        for (stream, is_closed) in (0..).zip(&STARTED_CLOSED) {
            // SAFETY: it only asks for the descriptor's flags.
            is_closed.store(unsafe { libc::fcntl(stream, libc::F_GETFD) } < 0, Ordering::Relaxed);
        }
    }
    note
};

fn is_ignored(number: i32) -> bool {
    let mut action = MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: nothing is changed, and zeroes are a valid action, as is what the kernel writes.
    unsafe {
        libc::sigaction(number, std::ptr::null(), action.as_mut_ptr());
        action.assume_init().sa_sigaction == libc::SIG_IGN
    }
}

fn set_ignored(number: i32, is_ignored: bool) {
    // SAFETY: neither action runs any code.
    unsafe { libc::signal(number, if is_ignored { libc::SIG_IGN } else { libc::SIG_DFL }) };
}

/// How signals and standard streams stood when the monitor started, for a child to go back to.
#[derive(Clone, Copy)]
pub struct Inherited {
    blocked: libc::sigset_t,
    ignores_children: bool,
}

impl Inherited {
    /// Makes the command start as it would have without contractmon.
    pub fn pass_to(self, command: &mut std::process::Command) {
        let restore = move || {
            self.restore();
            Ok(())
        };
        // SAFETY: `restore` only makes system calls, and allocates nothing.
        unsafe { std::os::unix::process::CommandExt::pre_exec(command, restore) };
    }

    fn restore(&self) {
        set_ignored(libc::SIGPIPE, STARTED_IGNORING_SIGPIPE.load(Ordering::Relaxed));
        set_ignored(libc::SIGCHLD, self.ignores_children);
        for (stream, was_closed) in (0..).zip(&STARTED_CLOSED) {
            if was_closed.load(Ordering::Relaxed) {
                // SAFETY: this is the child's own copy, which nothing uses before the `exec`.
                unsafe { libc::close(stream) };
            }
        }
        // SAFETY: the set is initialised, and no old set is asked for.
        unsafe {
            libc::pthread_sigmask(libc::SIG_SETMASK, &raw const self.blocked, std::ptr::null_mut())
        };
    }
}

impl Signals {
    /// Must come before any thread is started, since each inherits the blocking.
    pub fn take(numbers: &[i32]) -> io::Result<(Self, Inherited)> {
        // While it is ignored, a child's stops are not signalled and its status is thrown away.
        let ignores_children = is_ignored(libc::SIGCHLD);
        set_ignored(libc::SIGCHLD, false);
        let (mut set, mut before) = (MaybeUninit::uninit(), MaybeUninit::zeroed());
        // SAFETY: `sigemptyset` initialises the set before its other uses, a zeroed set is valid,
        // and the descriptor is new.
        unsafe {
            libc::sigemptyset(set.as_mut_ptr());
            for &number in numbers {
                libc::sigaddset(set.as_mut_ptr(), number);
            }
            libc::pthread_sigmask(libc::SIG_BLOCK, set.as_ptr(), before.as_mut_ptr());
            match libc::signalfd(-1, set.as_ptr(), libc::SFD_CLOEXEC | libc::SFD_NONBLOCK) {
                ..0 => Err(io::Error::last_os_error()),
                descriptor => {
                    let inherited = Inherited { blocked: before.assume_init(), ignores_children };
                    Ok((Self(OwnedFd::from_raw_fd(descriptor)), inherited))
                }
            }
        }
    }

    /// Needs a tokio runtime.
    pub fn listen(self) -> io::Result<Listening> {
        readiness(self.0).map(Listening)
    }
}

pub(crate) fn readiness(descriptor: OwnedFd) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: an `OwnedFd` stays open, and the same, for as long as the `AsyncFd` holds it.
    Ok(unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }?)
}

impl Listening {
    /// Safe to cancel.
    pub async fn next(&self) -> io::Result<Received> {
        let mut message = [0u8; size_of::<libc::signalfd_siginfo>()];
        self.0
            .async_io(Interest::READABLE, |descriptor| {
                Ok(rustix::io::read(descriptor, &mut message)?)
            })
            .await?;
        let field = |offset: usize| i32::from_ne_bytes(message.as_chunks().0[offset / 4]);
        Ok(Received {
            number: field(std::mem::offset_of!(libc::signalfd_siginfo, ssi_signo)),
            is_from_kernel: field(std::mem::offset_of!(libc::signalfd_siginfo, ssi_code))
                == libc::SI_KERNEL,
        })
    }
}

/// The signals of job control. Each is left pending while the monitor takes its probes out, so a
/// SIGCONT that comes meanwhile still cancels it.
pub struct Stops {
    set: libc::sigset_t,
    pending: AsyncFd<OwnedFd>,
}

impl Stops {
    /// Needs a tokio runtime, and must come after [`Signals::take`] and before any thread is started.
    pub fn hold() -> io::Result<Self> {
        let stops = [libc::SIGTSTP, libc::SIGTTIN, libc::SIGTTOU];
        let numbers: Vec<i32> = stops.into_iter().filter(|&number| !is_ignored(number)).collect();
        let (Signals(descriptor), _) = Signals::take(&numbers)?;
        let mut set = MaybeUninit::uninit();
        // SAFETY: `sigemptyset` initialises the set before its other uses.
        let set = unsafe {
            libc::sigemptyset(set.as_mut_ptr());
            for &number in &numbers {
                libc::sigaddset(set.as_mut_ptr(), number);
            }
            set.assume_init()
        };
        Ok(Self { set, pending: readiness(descriptor)? })
    }

    /// Returns when the monitor has been asked to stop. Safe to cancel.
    pub async fn asked(&self) -> io::Result<()> {
        self.pending.readable().await.map(|mut ready| ready.clear_ready())
    }

    /// Stops the monitor as it was asked to, and returns when it is continued.
    pub fn obey(&self) {
        for how in [libc::SIG_UNBLOCK, libc::SIG_BLOCK] {
            // SAFETY: the set is initialised, and no old set is asked for.
            unsafe { libc::pthread_sigmask(how, &raw const self.set, std::ptr::null_mut()) };
        }
    }
}
