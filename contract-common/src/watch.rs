//! Which processes are watched, and how much of each.

use bytemuck::{Pod, Zeroable};

pub const MAX_WATCHES: u32 = 1024;
pub const MAX_THREADS: u32 = 65_536;
/// The size of what the kernel side keeps for each thread.
pub const THREAD_STATE_BYTES: usize = 184;
/// A thread's state is at its id modulo this, with the id in its first word, unless another thread
/// was there first.
pub const THREAD_SEATS: u32 = 4096;

/// The PID filter is a hash table of our own, since the kernel's costs three calls for a lookup.
/// A process is in the bucket at its id modulo this.
pub const FILTER_BUCKETS: u32 = 4096;
pub const WATCH_BITS: u32 = MAX_WATCHES.ilog2();
/// Each entry is a process id above [`WATCH_BITS`] of its watch's index, or 0. Ids stay below 2^22.
pub type FilterBucket = [u32; 8];

/// The groups of probes that go on and off together: the low bits of [`Watch::window`].
pub mod tier {
    pub const CALLS: u8 = 1;
    pub const LOCKS: u8 = 2;
    pub const ALL: u8 = CALLS | LOCKS;
    pub const BITS: u32 = 2;
    /// Never on: for probes that are on their way out.
    pub const RETIRED: u8 = 4;
}

/// Written by user space only.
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
    pub losses: u64,
    /// Hits on probes that were in place outside their window. The target pays for these too.
    pub idle_hits: u64,
}

/// Facts about the host, found by user space before the programs load.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Host {
    /// The monitor's PID namespace; the inode is 0 for the initial one.
    pub pid_namespace_device: u64,
    pub pid_namespace_inode: u64,
    /// The ring wakes its reader each time that this much has been written.
    pub wake_bytes: u64,
    /// 0 turns noise off.
    pub noise_seed: u64,
    // Byte offsets into `struct task_struct`.
    pub task_pid: u32,
    pub task_tgid: u32,
    pub task_thread_pid: u32,
    pub task_fsbase: u32,
    pub task_ptrace: u32,
    pub task_blocked: u32,
    // Byte offsets into `struct pid`.
    pub pid_level: u32,
    pub pid_numbers: u32,
}

/// SIGURG: ignored by default, so it is harmless even if the tracer dies before taking it.
pub const PAUSE_SIGNAL: u32 = 23;
