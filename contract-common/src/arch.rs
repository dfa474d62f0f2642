//! All that this crate knows of the processor, which is x86-64.
//!
//! Code that is not about one processor uses the names of roles, such as [`STACK_POINTER`].

use bytemuck::{Pod, Zeroable};

use self::register::*;
use crate::{Host, STACK_BYTES};

/// Registers, as word offsets into the kernel's `pt_regs`.
#[allow(missing_docs, reason = "each has the name that the kernel gives it")]
pub mod register {
    pub const R15: u8 = 0;
    pub const R14: u8 = 1;
    pub const R13: u8 = 2;
    pub const R12: u8 = 3;
    pub const RBP: u8 = 4;
    pub const RBX: u8 = 5;
    pub const R11: u8 = 6;
    pub const R10: u8 = 7;
    pub const R9: u8 = 8;
    pub const R8: u8 = 9;
    pub const RAX: u8 = 10;
    pub const RCX: u8 = 11;
    pub const RDX: u8 = 12;
    pub const RSI: u8 = 13;
    pub const RDI: u8 = 14;
    pub const ORIG_RAX: u8 = 15;
    pub const RIP: u8 = 16;
    pub const RSP: u8 = 19;
}

/// The register that points to the top of the stack.
pub const STACK_POINTER: u8 = RSP;
/// In a probe, it holds the address of the probed instruction.
pub const INSTRUCTION_POINTER: u8 = RIP;
/// The registers of a function's integer arguments, in order.
pub const ARGUMENTS: [u8; 6] = [RDI, RSI, RDX, RCX, R8, R9];
/// The registers of the first and second word of a function's result.
pub const RESULTS: [u8; 2] = [RAX, RDX];

/// The length of the one form of `call` that the kernel emulates.
pub const CALL_BYTES: u64 = 5;
/// How far a call lowers the stack pointer, and a return raises it.
pub const PUSHED_BY_CALL: i32 = 8;

/// System calls: where their number and arguments are, and the numbers that matter here.
pub mod syscall {
    use super::register::*;

    /// Holds the call's number until it returns.
    pub const NUMBER: u8 = ORIG_RAX;
    /// The registers of the arguments, in order.
    pub const ARGUMENTS: [u8; 6] = [RDI, RSI, RDX, R10, R8, R9];

    /// Returns from a signal handler.
    pub const RT_SIGRETURN: u64 = 15;
    /// Any futex operation, by its second argument.
    pub const FUTEX: u64 = 202;
    /// Resumes a timed call that a signal interrupted.
    pub const RESTART_SYSCALL: u64 = 219;
    /// Waits on a list of futexes.
    pub const FUTEX_WAITV: u64 = 449;
    /// Wakes the waiters of one futex.
    pub const FUTEX_WAKE: u64 = 454;
    /// Waits on one futex.
    pub const FUTEX_WAIT: u64 = 455;
    /// Wakes some waiters, and moves others to a second futex.
    pub const FUTEX_REQUEUE: u64 = 456;
}

/// The top of a thread's stack, from which user space finds the calls that it is already inside.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Stack {
    /// Padded with NULs.
    pub thread_name: [u8; 16],
    /// The frame pointer.
    pub rbp: u64,
    /// How many of `bytes` were copied.
    pub length: u64,
    /// Starts at [`Head::frame`](crate::Head::frame).
    pub bytes: [u8; STACK_BYTES],
}

impl Stack {
    /// The register that unwinding needs besides the stack pointer.
    pub fn frame_pointer(&self) -> u64 {
        self.rbp
    }
}

impl Host {
    /// The byte offset of a thread's thread pointer in `struct task_struct`.
    #[inline(always)]
    pub fn task_thread_pointer(&self) -> u32 {
        self.task_fsbase
    }
}
