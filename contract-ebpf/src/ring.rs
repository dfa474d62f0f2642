//! The one ring buffer, and the count of what did not fit in it.

use aya_ebpf::{
    bindings::{BPF_RB_AVAIL_DATA, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP},
    helpers::generated,
    macros::map,
    maps::{Array, RingBuf},
};
use contract_common::{Counters, FEW_VALUES, Head, MAX_WATCHES};
use core::intrinsics::{AtomicOrdering, atomic_xadd};

use crate::task::{Current, host};

/// User space sets the size.
#[map]
static EVENTS: RingBuf = RingBuf::with_byte_size(1 << 20, 0);
#[map]
static COUNTERS: Array<Counters> = Array::with_max_entries(MAX_WATCHES, 0);

/// Bytes written since the reader was last woken.
#[map]
static UNANNOUNCED: Array<u64> = Array::with_max_entries(1, 0);

#[repr(C)]
pub(crate) struct Record<Body> {
    pub(crate) head: Head,
    pub(crate) body: Body,
}

#[inline(always)]
fn count(current: Current, counter: impl FnOnce(&mut Counters) -> &mut u64) {
    if let Some(counters) = COUNTERS.get_ptr_mut(current.watch()) {
        // SAFETY: the pointer is to an aligned map value that lives as long as the program.
        unsafe { atomic_xadd::<u64, u64, { AtomicOrdering::Relaxed }>(counter(&mut *counters), 1) };
    }
}

#[inline(always)]
pub(crate) fn count_loss(current: Current) {
    count(current, |counters| &mut counters.losses);
}

#[inline(always)]
pub(crate) fn count_idle_hit(current: Current) {
    count(current, |counters| &mut counters.idle_hits);
}

/// How much the reader has yet to take.
#[inline(always)]
pub(crate) fn waiting_bytes() -> u64 {
    let ring = (&raw const EVENTS).cast_mut().cast();
    // SAFETY: the helper takes the map and a plain integer.
    unsafe { generated::bpf_ringbuf_query(ring, BPF_RB_AVAIL_DATA.into()) }
}

/// Takes a place in the ring and fills in the head. The body holds stale bytes.
#[inline(always)]
pub(crate) fn reserve<Body>(current: Current, kind: u8) -> Option<&'static mut Record<Body>> {
    let ring = (&raw const EVENTS).cast_mut().cast();
    // SAFETY: a slot that is not null is ours alone, has the size asked for and is aligned to 8.
    // Records are plain integers, for which any bytes will do.
    let slot = unsafe {
        generated::bpf_ringbuf_reserve(ring, size_of::<Record<Body>>() as u64, 0)
            .cast::<Record<Body>>()
            .as_mut()
    };
    let Some(record) = slot else {
        count_loss(current);
        return None;
    };
    record.head.kind = kind;
    record.head.unreadable = 0;
    record.head.watch = current.watch() as u16;
    record.head.tid = current.tid();
    record.head.window = current.window();
    // Read after reserving: whatever follows a loss then carries the new count.
    record.head.losses = COUNTERS.get(current.watch()).map_or(0, |counters| counters.losses);
    Some(record)
}

/// Publishes a record. The reader is woken for urgent ones, and otherwise once for many.
#[inline(always)]
pub(crate) fn submit<Body>(record: &mut Record<Body>, urgent: bool) {
    submit_as(record, size_of::<Record<Body>>(), urgent);
}

/// Likewise, but it brings the next wake-up only as much nearer as a record of `bytes` would.
#[inline(always)]
pub(crate) fn submit_as<Body>(record: &mut Record<Body>, bytes: usize, urgent: bool) {
    let wakes = urgent || is_time_to_wake(bytes as u64);
    let flags = if wakes { BPF_RB_FORCE_WAKEUP } else { BPF_RB_NO_WAKEUP };
    // SAFETY: `record` came from `reserve`, and callers do not touch it again.
    unsafe { generated::bpf_ringbuf_submit((&raw mut *record).cast(), flags.into()) };
}

#[inline(always)]
fn is_time_to_wake(bytes: u64) -> bool {
    let mark = host().map_or(0, |host| host.wake_bytes);
    let Some(written) = UNANNOUNCED.get_ptr_mut(0) else { return true };
    // SAFETY: the pointer is to an aligned map value. Threads that race to clear it only wake twice.
    unsafe {
        atomic_xadd::<u64, u64, { AtomicOrdering::Relaxed }>(written, bytes);
        let is_due = written.read_volatile() >= mark;
        if is_due {
            written.write_volatile(0);
        }
        is_due
    }
}

#[inline(always)]
pub(crate) fn emit(current: Current, kind: u8, values: [u64; FEW_VALUES], urgent: bool) {
    if let Some(record) = reserve::<[u64; FEW_VALUES]>(current, kind) {
        record.body = values;
        submit(record, urgent);
    }
}
