//! Who is running, and whether it is watched.

use aya_ebpf::{
    bindings::bpf_pidns_info,
    helpers::{self, generated},
    macros::map,
    maps::Array,
};
use contract_common::{
    FILTER_BUCKETS, FilterBucket, Host, MAX_WATCHES, PAUSE_SIGNAL, WATCH_BITS, Watch, tier,
};

#[map]
static HOST: Array<Host> = Array::with_max_entries(1, 0);
#[map]
static WATCHED: Array<FilterBucket> = Array::with_max_entries(FILTER_BUCKETS, 0);
#[map]
static WATCHES: Array<Watch> = Array::with_max_entries(MAX_WATCHES, 0);

#[inline(always)]
pub(crate) fn host() -> Option<&'static Host> {
    HOST.get(0)
}

/// A watched thread and its window, in one register: frames here must stay small.
#[derive(Clone, Copy)]
pub(crate) struct Current(u64);

impl Current {
    /// The PID filter. Every program starts with it.
    #[inline(always)]
    pub(crate) fn watched() -> Option<Self> {
        let host = host()?;
        let ids = match host.pid_namespace_inode {
            0 => helpers::bpf_get_current_pid_tgid(),
            inode => ids_in_namespace(host.pid_namespace_device, inode),
        };
        let process = (ids >> 32) as u32;
        let bucket = WATCHED.get(process % FILTER_BUCKETS).filter(|_| process != 0)?;
        let index =
            bucket.iter().copied().find(|entry| entry >> WATCH_BITS == process)? % MAX_WATCHES;
        let thread = u64::from((ids as u32) << WATCH_BITS | index);
        Some(Self(u64::from(WATCHES.get(index)?.window) << 32 | thread).opaque())
    }

    /// Keeps the compiler from holding on to its parts as well, each in a slot of the frame.
    #[inline(always)]
    pub(crate) fn opaque(mut self) -> Self {
        // SAFETY: it changes nothing. An empty one would leave line information that fails to load.
        unsafe { core::arch::asm!("{0} += 0", inout(reg) self.0, options(nomem, nostack)) };
        self
    }

    #[inline(always)]
    pub(crate) fn window(self) -> u32 {
        (self.0 >> 32) as u32
    }

    #[inline(always)]
    pub(crate) fn tid(self) -> u32 {
        self.0 as u32 >> WATCH_BITS
    }

    #[inline(always)]
    pub(crate) fn watch(self) -> u32 {
        self.0 as u32 % MAX_WATCHES
    }

    #[inline(always)]
    pub(crate) fn is_on(self, tiers: u8) -> bool {
        self.window() as u8 & tiers & tier::ALL != 0
    }
}

/// The process id above the thread id, as the monitor's PID namespace numbers them.
#[inline(never)]
fn ids_in_namespace(device: u64, inode: u64) -> u64 {
    let mut ids = bpf_pidns_info { pid: 0, tgid: 0 };
    // SAFETY: `ids` has the size given. On failure it is zeroed.
    unsafe { generated::bpf_get_ns_current_pid_tgid(device, inode, &raw mut ids, 8) };
    u64::from(ids.tgid) << 32 | u64::from(ids.pid)
}

#[inline(always)]
pub(crate) fn current_task() -> u64 {
    // SAFETY: the helper takes nothing and cannot fail.
    unsafe { generated::bpf_get_current_task() }
}

/// A field of a kernel structure, or 0 if it cannot be read.
#[inline(always)]
pub(crate) fn field<T: Default>(base: u64, offset: u32) -> T {
    // SAFETY: the helper checks the address, and `T` is always an integer.
    unsafe { helpers::bpf_probe_read_kernel((base + u64::from(offset)) as *const T) }
        .unwrap_or_default()
}

/// A task's thread id, as the monitor's PID namespace numbers it.
#[inline(always)]
pub(crate) fn tid_of(host: &Host, task: u64) -> u32 {
    const UPID_BYTES: u32 = 16;
    if host.pid_namespace_inode == 0 {
        return field(task, host.task_pid);
    }
    let level: u32 = field(field(current_task(), host.task_thread_pid), host.pid_level);
    let pid = field(task, host.task_thread_pid);
    field(pid, host.pid_numbers + level * UPID_BYTES)
}

/// Stops the current thread for its tracer, if that is the monitor and the signal cannot linger.
#[inline(never)]
pub(crate) fn pause_for_monitor(current: Current) {
    let (Some(host), Some(watch)) = (host(), WATCHES.get(current.watch())) else {
        return;
    };
    let task = current_task();
    let blocked = field::<u64>(task, host.task_blocked) >> (PAUSE_SIGNAL - 1) & 1 != 0;
    if watch.traced != 0 && !blocked && field::<u32>(task, host.task_ptrace) != 0 {
        // SAFETY: the helper takes a plain integer.
        unsafe { generated::bpf_send_signal_thread(PAUSE_SIGNAL) };
    }
}
