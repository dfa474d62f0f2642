//! Which watched calls each thread is inside.
//!
//! An exception or a `longjmp` ends a call without passing its exit. Such a call is known to be
//! over once the stack has shrunk past it, or its return address has been overwritten. Only the
//! kernel side can look at the right moment.

use aya_ebpf::{bindings::pt_regs, helpers::generated};
use contract_common::{Head, STACK_BYTES, Stack, TRACKED_DEPTH};

use crate::{
    arch,
    callers::Allowance,
    ring::{reserve, submit},
    task::Current,
    values::read_user,
};

/// Deeper calls are taken to be inside the deepest that fits.
const DEPTH: usize = TRACKED_DEPTH;
/// Two calls this far apart may be on different stacks. Nearer ones are usually a large frame
/// apart, and copying the stack for each would flood the ring.
const FAR_BYTES: u64 = 48 * 1024;
/// The same, for a thread that has left a call without returning, as fibers do.
const FAR_FOR_FIBERS_BYTES: u64 = 12 * 1024;

#[repr(C)]
struct Frame {
    address: u64,
    /// What the frame holds while its call runs; 0 if a uretprobe has replaced that.
    return_address: u64,
}

#[repr(C)]
pub(crate) struct Thread {
    /// The window and loss count for which user space has seen this thread's stack.
    known_window: u64,
    known_losses: u64,
    /// The record of the stack carries the name too.
    pub(crate) is_renamed: u64,
    last_frame: u64,
    has_left_a_call: u64,
    pub(crate) allowance: Allowance,
    depth: u64,
    frames: [Frame; DEPTH],
}

impl Thread {
    /// No window is 0, so the next call starts afresh.
    #[inline(always)]
    pub(crate) fn reset(&mut self) {
        (self.known_window, self.has_left_a_call, self.depth) = (0, 0, 0);
        self.allowance = Allowance::NEW;
    }

    #[inline(always)]
    fn top(&self) -> Option<&Frame> {
        // Volatile, so that the verifier sees the bound checked on the very value that is used.
        // SAFETY: a plain read through a reference.
        let depth = unsafe { (&raw const self.depth).read_volatile() };
        self.frames.get((depth as usize).wrapping_sub(1))
    }

    /// Pushes the call that `head` describes. Returns whether user space needs to see the stack.
    #[inline(always)]
    pub(crate) fn open(&mut self, head: &mut Head, hijacked: bool) -> bool {
        let mut in_doubt = core::mem::take(&mut self.is_renamed) != 0;
        let far = if self.has_left_a_call == 0 { FAR_BYTES } else { FAR_FOR_FIBERS_BYTES };
        in_doubt |= self.last_frame.abs_diff(head.frame) > far;
        self.last_frame = head.frame;
        if self.known_window != head.window.into() || self.known_losses != head.losses {
            (self.known_window, self.known_losses) = (head.window.into(), head.losses);
            self.depth = 0;
            in_doubt = true;
        }
        if self.depth != 0 && self.drop_ended(head) {
            (in_doubt, self.has_left_a_call) = (true, 1);
        }
        head.parent_frame = self.top().map_or(0, |top| top.address);
        // SAFETY: a plain read through a reference; volatile for the verifier, as in `top`.
        let depth = unsafe { (&raw const self.depth).read_volatile() };
        if head.parent_frame != head.frame
            && let Some(frame) = self.frames.get_mut(depth as usize)
        {
            frame.address = head.frame;
            frame.return_address = if hijacked { 0 } else { head.return_address };
            self.depth += 1;
        }
        in_doubt
    }

    /// Returns whether there were any.
    #[inline(never)]
    fn drop_ended(&mut self, head: &Head) -> bool {
        let depth = self.depth;
        for _ in 0..DEPTH {
            let Some(top) = self.top() else { break };
            let mut held = 0u64;
            // A tail call shares its caller's frame.
            let running = top.address >= head.frame
                && (top.return_address == 0
                    || read_user(&mut held, 8, top.address) && held == top.return_address);
            if running {
                break;
            }
            self.depth -= 1;
        }
        self.depth != depth
    }

    #[inline(always)]
    pub(crate) fn close(&mut self, frame: u64) {
        for _ in 0..DEPTH {
            match self.top() {
                Some(top) if top.address <= frame => self.depth -= 1,
                _ => return,
            }
        }
    }
}

#[inline(never)]
pub(crate) fn send_stack(
    current: Current,
    registers: &pt_regs,
    frame: u64,
    spec_id: u32,
    kind: u8,
) {
    const CHUNK: usize = 512;
    let Some(record) = reserve::<Stack>(current, kind) else {
        return;
    };
    record.head.frame = frame;
    record.head.site = spec_id;
    let stack = &mut record.body;
    arch::save_for_unwinding(registers, stack);
    // SAFETY: `thread_name` holds the 16 bytes asked for.
    unsafe { generated::bpf_get_current_comm(stack.thread_name.as_mut_ptr().cast(), 16) };
    // In pieces, because the stack's end is unknown and a read past it yields nothing.
    stack.length = 0;
    for chunk in 0..STACK_BYTES / CHUNK {
        let start = chunk * CHUNK;
        if !read_user(&mut stack.bytes[start], CHUNK, frame + start as u64) {
            // A stack ends with a page, and so at a multiple of the chunk's size.
            let rest = frame.wrapping_neg() as usize % CHUNK;
            if read_user(&mut stack.bytes[start], rest, frame + start as u64) {
                stack.length += rest as u64;
            }
            break;
        }
        stack.length = (start + CHUNK) as u64;
    }
    submit(record, false);
}
