//! All that the event source itself knows of the processor, which is x86-64. What concerns the
//! watched program's code is in `contractmon_elf::arch`.

/// The one-byte instruction that the kernel writes over a probed one: `int3`.
pub(crate) const BREAKPOINT: u8 = 0xcc;

/// The field of the kernel's `struct thread_struct` that holds the thread pointer.
pub(crate) const THREAD_POINTER_FIELD: &str = "fsbase";

/// Opens with an instruction that the kernel emulates under a probe.
#[unsafe(naked)]
pub(crate) extern "C" fn emulated() {
    core::arch::naked_asm!("push rbx", "pop rbx", "ret");
}

/// Opens with one that it single-steps.
#[unsafe(naked)]
pub(crate) extern "C" fn single_stepped() {
    core::arch::naked_asm!("mov rax, rdi", "ret");
}

/// Like [`emulated`], but different code, so that it can have a uretprobe of its own.
#[unsafe(naked)]
pub(crate) extern "C" fn with_return() {
    core::arch::naked_asm!("push rbp", "pop rbp", "ret");
}
