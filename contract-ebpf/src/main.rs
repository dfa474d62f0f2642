//! The eBPF programs: read values, write a record, nothing else.
//!
//! Two rules hold throughout, because a uprobe program can be preempted:
//! records are built in their ring slot, never in per-CPU scratch space; and no function that a
//! uprobe reaches has a frame over 48 bytes. Linux 6.13+ rounds a larger one up to 64 and moves it
//! to a per-CPU stack, which another thread can overwrite.
//!
//! With the kernel's mitigations a return costs tens of nanoseconds, so the usual path through a
//! probe is inlined, and calls as few helpers as it can.

#![cfg_attr(target_arch = "bpf", no_std, no_main, feature(asm_experimental_arch, core_intrinsics))]
#![allow(unsafe_code, reason = "eBPF helpers and map values are raw pointers")]
#![allow(internal_features, reason = "BPF has atomics only as intrinsics")]

#[cfg(target_arch = "bpf")]
mod arch;
#[cfg(target_arch = "bpf")]
mod callers;
#[cfg(target_arch = "bpf")]
mod frames;
#[cfg(target_arch = "bpf")]
mod futex;
#[cfg(target_arch = "bpf")]
mod noise;
#[cfg(target_arch = "bpf")]
mod ring;
#[cfg(target_arch = "bpf")]
mod task;
#[cfg(target_arch = "bpf")]
mod threads;
#[cfg(target_arch = "bpf")]
mod tracepoints;
#[cfg(target_arch = "bpf")]
mod uprobe;
#[cfg(target_arch = "bpf")]
mod values;

// SAFETY: no other item has this name; the loader finds it by its section.
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier rejects the loop, so a program that could panic never loads.
    loop {}
}

#[cfg(not(target_arch = "bpf"))]
fn main() {
    eprintln!("This crate runs in the kernel. Build it with `cargo xtask build-ebpf`.");
    std::process::exit(2);
}
