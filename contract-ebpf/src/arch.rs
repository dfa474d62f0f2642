//! All that the eBPF programs know of the processor, which is x86-64: its saved registers.

use aya_ebpf::bindings::pt_regs;
use contract_common::arch::{CALL_BYTES, Stack, register};

/// The verifier allows only constant offsets into the context.
#[inline(always)]
pub(crate) fn read_register(registers: &pt_regs, register: u8) -> u64 {
    macro_rules! one_of {
        ($($name:ident $field:ident),*) => {
            match register {
                // SAFETY: a plain read through a reference. Volatile keeps the compiler from
                // choosing between addresses instead of values.
                $(register::$name => unsafe { (&raw const registers.$field).read_volatile() },)*
                _ => 0,
            }
        };
    }
    one_of!(
        RAX rax, RBX rbx, RCX rcx, RDX rdx, RSI rsi, RDI rdi, RBP rbp, RSP rsp, RIP rip,
        R8 r8, R9 r9, R10 r10, R11 r11, R12 r12, R13 r13, R14 r14, R15 r15
    )
}

#[inline(always)]
pub(crate) fn stack_pointer(registers: &pt_regs) -> u64 {
    registers.rsp
}

#[inline(always)]
pub(crate) fn frame_pointer(registers: &pt_regs) -> u64 {
    registers.rbp
}

/// For a probe on a `call`: where that call will return to.
#[inline(always)]
pub(crate) fn after_call(registers: &pt_regs) -> u64 {
    registers.rip + CALL_BYTES
}

/// Adds the registers that user space needs to unwind a copy of the stack.
#[inline(always)]
pub(crate) fn save_for_unwinding(registers: &pt_regs, stack: &mut Stack) {
    stack.rbp = registers.rbp;
}
