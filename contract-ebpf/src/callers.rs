//! Decides how much of the stack each call brings, so that user space can find its callers.
//!
//! A whole copy costs as much as several probes, so each thread has an allowance of them. Every
//! other call brings just its [`Top`]. Neither is sent once the ring is half full.

use aya_ebpf::{bindings::pt_regs, helpers::generated, macros::map, maps::Array};
use contract_common::{FAR_BYTES, Head, Hint, MAX_HINTS, NEAR_BYTES, STACK_BYTES, Top};

use crate::{arch, ring, values::read_user};

/// The most copies that a thread can save up.
const MAX_COPIES: u64 = 96;
/// So many of them are kept for calls that come by a new way.
const KEPT_FOR_NEW_WAYS: u64 = 64;
/// A tick of the kernel's clock is 1 to 10 ms, and is read without a call.
const COPIES_PER_TICK: u64 = 1;
const MAX_WAYS: u32 = 16_384;
const PAGE_BYTES: u64 = 4096;

/// Stacks are sent while less than this waits in the ring. 0 turns them off.
#[map]
static STACK_ROOM: Array<u64> = Array::with_max_entries(1, 0);
#[map]
static HINTS: Array<Hint> = Array::with_max_entries(MAX_HINTS, 0);
/// Hashes of the ways that have had a copy. One that is pushed out only gets another.
#[map]
static WAYS: Array<u64> = Array::with_max_entries(MAX_WAYS, 0);

/// The copies that one thread may make.
#[repr(C)]
pub(crate) struct Allowance {
    copies: u64,
    /// When it was last topped up.
    tick: u64,
}

impl Allowance {
    /// The first call then fills it.
    pub(crate) const NEW: Self = Self { copies: 0, tick: 0 };

    /// Whether the call that `head` describes gets a whole copy.
    #[inline(always)]
    pub(crate) fn grants_copy(&mut self, head: &Head) -> bool {
        // SAFETY: the helper takes nothing and cannot fail.
        let tick = unsafe { generated::bpf_jiffies64() };
        let earned = tick.wrapping_sub(self.tick).min(MAX_COPIES) * COPIES_PER_TICK;
        (self.copies, self.tick) = ((self.copies + earned).min(MAX_COPIES), tick);
        let way = way_of(head);
        let Some(seen) = WAYS.get_ptr_mut((way >> 40) as u32 % MAX_WAYS) else { return false };
        // SAFETY: the pointer is to an aligned map value. Threads that race for it copy once more.
        let kept = if unsafe { *seen } == way { KEPT_FOR_NEW_WAYS } else { 0 };
        if self.copies <= kept || !has_room(STACK_BYTES as u64) {
            return false;
        }
        self.copies -= 1;
        // SAFETY: as above.
        unsafe { *seen = way };
        true
    }
}

/// Calls that differ in this surely have different callers.
#[inline(always)]
fn way_of(head: &Head) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let place = (head.return_address ^ u64::from(head.tid) << 40).wrapping_mul(ODD);
    (place ^ head.frame).wrapping_mul(ODD)
}

#[inline(always)]
pub(crate) fn has_room(bytes: u64) -> bool {
    let waiting = ring::waiting_bytes() + bytes;
    STACK_ROOM.get(0).is_some_and(|&room| waiting < room)
}

/// Fills in [`Top::near`]. Its first word is 0 if nothing could be read.
#[inline(always)]
pub(crate) fn read_near(registers: &pt_regs, head: &Head, top: &mut Top) {
    top.frame_pointer = arch::frame_pointer(registers);
    top.near_length = NEAR_BYTES as u32;
    if !read_user(&mut top.near, NEAR_BYTES, head.frame) {
        read_to_end_of_page(head.frame, top);
    }
}

/// A read that runs past the end of the stack yields nothing at all.
#[inline(never)]
fn read_to_end_of_page(frame: u64, top: &mut Top) {
    let length = (PAGE_BYTES - frame % PAGE_BYTES) as usize % NEAR_BYTES;
    top.near_length = if read_user(&mut top.near, length, frame) { length as u32 } else { 0 };
}

/// Fills in [`Top::far`], if user space has asked for it.
#[inline(always)]
pub(crate) fn read_far(head: &Head, top: &mut Top) {
    let hint = HINTS.get(Hint::index(head.return_address));
    top.far_offset = hint.map_or(0, |hint| hint.far_offset(head.return_address));
    let address = head.frame + u64::from(top.far_offset);
    if top.far_offset != 0 && !read_user(&mut top.far, FAR_BYTES, address) {
        top.far_offset = 0;
    }
}
