//! Which processes are watched, and how much of each.

use bytemuck::{Pod, Zeroable};

/// Processes that can be watched at once.
pub const MAX_WATCHES: u32 = 1024;
/// Threads that the kernel side can keep state for, over all processes.
pub const MAX_THREADS: u32 = 65_536;
/// The size of what the kernel side keeps for each thread.
pub const THREAD_STATE_BYTES: usize = 200;
/// A thread's state is at its id modulo this, with the id in its first word, unless another thread
/// was there first.
pub const THREAD_SEATS: u32 = 4096;

/// The PID filter is a hash table of our own, since the kernel's costs three calls for a lookup.
/// A process is in the bucket at its id modulo this.
pub const FILTER_BUCKETS: u32 = 4096;
/// The bits that a watch's index takes.
pub const WATCH_BITS: u32 = MAX_WATCHES.ilog2();
/// Each entry is a process id above [`WATCH_BITS`] of its watch's index, or 0. Ids stay below 2^22.
pub type FilterBucket = [u32; 8];

/// The groups of probes that go on and off together: the low bits of [`Watch::window`].
pub mod tier {
    /// The probes on the functions that contracts name.
    pub const CALLS: u8 = 1;
    /// The probes on locks and other synchronisation.
    pub const LOCKS: u8 = 2;
    /// Both groups.
    pub const ALL: u8 = CALLS | LOCKS;
    /// The bits that the groups take.
    pub const BITS: u32 = 2;
    /// Never on: for probes that are on their way out.
    pub const RETIRED: u8 = 4;
}

/// The state of one watched process. Written by user space only.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Watch {
    /// A serial number above the tier bits. Records carry it, so that stragglers from an earlier
    /// window can be told apart.
    pub window: u32,
    /// Not 0 when the monitor is the process's ptrace tracer.
    pub traced: u32,
}

/// What never reached the ring. Written by the kernel side only.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Counters {
    /// Records for which the ring had no room, or that could not be made.
    pub losses: u64,
    /// Hits on probes that were in place outside their window. They cost the program time too.
    pub idle_hits: u64,
}

/// Facts about the host, found by user space before the programs load.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Host {
    /// The monitor's PID namespace; the inode is 0 for the initial one.
    pub pid_namespace_device: u64,
    /// With the device, it identifies that namespace.
    pub pid_namespace_inode: u64,
    /// The ring wakes its reader each time that this much has been written.
    pub wake_bytes: u64,
    /// 0 turns noise off.
    pub noise_seed: u64,
    /// The byte offset of `pid` in `struct task_struct`.
    pub task_pid: u32,
    /// Likewise, of `tgid`.
    pub task_tgid: u32,
    /// Likewise, of `thread_pid`.
    pub task_thread_pid: u32,
    /// Likewise, of the thread pointer.
    pub task_fsbase: u32,
    /// Likewise, of `ptrace`.
    pub task_ptrace: u32,
    /// Likewise, of `blocked`.
    pub task_blocked: u32,
    /// The byte offset of `level` in `struct pid`.
    pub pid_level: u32,
    /// Likewise, of `numbers`.
    pub pid_numbers: u32,
}

/// SIGURG: ignored by default, so it is harmless even if the tracer dies before taking it.
pub const PAUSE_SIGNAL: u32 = 23;
