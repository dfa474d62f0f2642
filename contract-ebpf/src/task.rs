//! Who is running, and whether it is watched.

use aya_ebpf::{
    bindings::bpf_pidns_info,
    helpers::{self, generated},
    macros::map,
    maps::{Array, HashMap},
};
use contract_common::{Host, MAX_WATCHES, PAUSE_SIGNAL, Watch, tier};

#[map]
static HOST: Array<Host> = Array::with_max_entries(1, 0);
/// Process id to its index in `WATCHES`.
#[map]
static WATCHED: HashMap<u32, u32> = HashMap::with_max_entries(MAX_WATCHES, 0);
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
    const WATCH_BITS: u32 = MAX_WATCHES.ilog2();

    /// The PID filter. Every program starts with it.
    #[inline(always)]
    pub(crate) fn watched() -> Option<Self> {
        let packed = packed_current();
        (packed != 0).then_some(Self(packed))
    }

    #[inline(always)]
    pub(crate) fn window(self) -> u32 {
        (self.0 >> 32) as u32
    }

    /// Thread ids stay below 2^22.
    #[inline(always)]
    pub(crate) fn tid(self) -> u32 {
        self.0 as u32 >> Self::WATCH_BITS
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

#[inline(never)]
fn packed_current() -> u64 {
    let Some(host) = host() else { return 0 };
    let mut ids = bpf_pidns_info { pid: 0, tgid: 0 };
    if host.pid_namespace_inode == 0 {
        let both = helpers::bpf_get_current_pid_tgid();
        (ids.pid, ids.tgid) = (both as u32, (both >> 32) as u32);
    } else {
        let (device, inode) = (host.pid_namespace_device, host.pid_namespace_inode);
        // SAFETY: `ids` has the size given. On failure it is zeroed, and process 0 is never watched.
        unsafe { generated::bpf_get_ns_current_pid_tgid(device, inode, &raw mut ids, 8) };
    }
    // SAFETY: the value is copied at once, and is a plain integer.
    let Some(&index) = (unsafe { WATCHED.get(ids.tgid) }) else {
        return 0;
    };
    let Some(watch) = WATCHES.get(index) else {
        return 0;
    };
    u64::from(watch.window) << 32 | u64::from(ids.pid << Current::WATCH_BITS | index)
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
