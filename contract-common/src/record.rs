//! What the ring buffer holds: a [`Head`], then what its kind adds.

use bytemuck::{Pod, Zeroable};

/// Values of [`Head::kind`].
pub mod kind {
    /// A uprobe fired. Its spec's values follow, then its texts, and perhaps a [`Top`](crate::Top).
    pub const PROBE: u8 = 0;
    /// A [`Stack`](crate::Stack) follows.
    pub const STACK: u8 = 1;
    /// Two futex words follow. The second is 0, or one that the first's waiters may be moved to.
    pub const FUTEX_WAKE: u8 = 2;
    /// A wait has ended, for whatever reason. Its futex word follows.
    pub const FUTEX_WOKEN: u8 = 3;
    /// The new thread's id and thread pointer follow.
    pub const THREAD_START: u8 = 4;
    /// The thread pointer follows.
    pub const THREAD_END: u8 = 5;
    /// The new process's id follows.
    pub const FORK: u8 = 6;
    /// The process has begun to run another program.
    pub const EXEC: u8 = 7;
    /// The thread enters a signal handler.
    pub const SIGNAL_START: u8 = 8;
    /// The thread returns from a signal handler.
    pub const SIGNAL_END: u8 = 9;
    /// As [`PROBE`], and the thread's next record is the [`STACK`] or [`CALLERS`] at this call.
    pub const PROBE_BEFORE_STACK: u8 = 10;
    /// As [`STACK`], but nothing is in doubt: it only shows who made the call.
    pub const CALLERS: u8 = 11;
}

/// The start of every record.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Head {
    /// One of [`kind`].
    pub kind: u8,
    /// One bit for each value that could not be read.
    pub unreadable: u8,
    /// The index of the process's [`Watch`](crate::Watch).
    pub watch: u16,
    /// The spec id of the probe that fired.
    pub site: u32,
    /// The thread, as the monitor's PID namespace numbers it.
    pub tid: u32,
    /// [`Watch::window`](crate::Watch::window) when the record was made.
    pub window: u32,
    /// The watch's count of lost records, read once this one had its place in the ring.
    pub losses: u64,
    /// The address of the call's return address, which pairs an exit with its entry.
    pub frame: u64,
    /// Where the call returns to, or 0 if the probe's spec does not ask.
    pub return_address: u64,
    /// The frame of the innermost watched call that is still running, or 0.
    pub parent_frame: u64,
}

/// Nested calls beyond this depth all report the same [`Head::parent_frame`].
pub const TRACKED_DEPTH: usize = 8;
/// Values in the smallest record.
pub const FEW_VALUES: usize = 2;
/// The longest string that can be compared.
pub const MAX_TEXT_BYTES: usize = 256;

/// A string that a probe copied.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Text {
    /// The length, or one of the constants below.
    pub length: u64,
    /// Its bytes, and room to tell the longest string from a longer one.
    pub bytes: [u8; MAX_TEXT_BYTES + 8],
}

impl Text {
    /// Its memory could not be read without a page fault.
    pub const NOT_RESIDENT: u64 = u64::MAX;
    /// It is longer than [`MAX_TEXT_BYTES`].
    pub const TOO_LONG: u64 = u64::MAX - 1;
}

/// The most that is copied of a thread's stack.
pub const STACK_BYTES: usize = 16 * 1024;
