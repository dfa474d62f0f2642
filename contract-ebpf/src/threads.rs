//! Finds each thread's state: in a seat, which takes no call to reach, or else in a hash map.

use aya_ebpf::{
    bindings::BPF_F_NO_PREALLOC,
    macros::map,
    maps::{Array, HashMap},
};
use contract_common::{MAX_THREADS, THREAD_SEATS, THREAD_STATE_BYTES};
use core::intrinsics::{AtomicOrdering::SeqCst, atomic_cxchg};

use crate::{frames::Thread, ring::count_loss, task::Current};

#[repr(C)]
struct Seat {
    /// 0 if it is free.
    tid: u64,
    thread: Thread,
}

const _: () = assert!(size_of::<Seat>() == THREAD_STATE_BYTES);

#[map]
static SEATS: Array<Seat> = Array::with_max_entries(THREAD_SEATS, 0);
#[map]
static THREADS: HashMap<u32, Seat> = HashMap::with_max_entries(MAX_THREADS, BPF_F_NO_PREALLOC);
/// Zeroes to copy from, since they would not fit in a frame.
#[map]
static BLANK_THREAD: Array<Seat> = Array::with_max_entries(1, 0);

#[inline(always)]
fn own_seat(tid: u32) -> Option<*mut Seat> {
    // SAFETY: the pointer is to a map value.
    SEATS.get_ptr_mut(tid % THREAD_SEATS).filter(|&seat| unsafe { (*seat).tid } == tid.into())
}

/// `None` if the thread has made no watched call.
#[inline(always)]
pub(crate) fn find(tid: u32) -> Option<&'static mut Thread> {
    let seat = own_seat(tid).or_else(|| THREADS.get_ptr_mut(tid))?;
    // SAFETY: only the thread itself removes its state, and others only mark it as renamed.
    Some(unsafe { &mut (*seat).thread })
}

#[inline(always)]
pub(crate) fn find_or_add(current: Current) -> Option<&'static mut Thread> {
    find(current.tid()).or_else(|| add(current))
}

#[inline(never)]
fn add(current: Current) -> Option<&'static mut Thread> {
    let tid = current.tid();
    let seat = SEATS.get_ptr_mut(tid % THREAD_SEATS)?;
    // SAFETY: the pointer is to an aligned map value, which is ours once the exchange succeeds.
    unsafe {
        if atomic_cxchg::<u64, { SeqCst }, { SeqCst }>(&raw mut (*seat).tid, 0, tid.into()).1 {
            (*seat).thread.reset();
            return Some(&mut (*seat).thread);
        }
    }
    if THREADS.insert(tid, BLANK_THREAD.get(0)?, 0).is_err() {
        count_loss(current);
    }
    find(tid)
}

#[inline(always)]
pub(crate) fn forget(tid: u32) {
    match own_seat(tid) {
        // SAFETY: the pointer is to a map value.
        Some(seat) => unsafe { (*seat).tid = 0 },
        // A thread that made no watched call has no entry.
        None => drop(THREADS.remove(tid)),
    }
}
