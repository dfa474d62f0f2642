//! Looks in a process's memory for the breakpoints that probes should have put there.

use std::{fs::File, io, num::NonZeroU32, os::unix::fs::FileExt};

use contractmon_elf::Binary;

use super::overlay::is_on_overlay;

/// A process's memory, for reading only.
pub(crate) struct Memory(File);

impl Memory {
    /// It takes the right to trace the thread, though nothing is traced.
    pub(crate) fn open(thread: NonZeroU32) -> io::Result<Self> {
        File::open(format!("/proc/{thread}/mem")).map(Self)
    }

    /// `None` if nothing is mapped there, or the process has ended or made an `exec`.
    pub(crate) fn has_breakpoint(&self, address: u64) -> Option<bool> {
        let mut byte = [0];
        self.0.read_exact_at(&mut byte, address).ok().map(|()| byte == [crate::arch::BREAKPOINT])
    }
}

/// What to tell the user when probes on a file did not reach the process.
pub(crate) fn why_no_breakpoint(binary: &Binary) -> String {
    let why = if is_on_overlay(binary.file()) {
        "overlayfs has copied the file up since it was mapped, and the mapped copy in the lower \
         layer cannot be reached from here; restart the process, or run contractmon where the \
         mount's lowerdir is visible"
    } else {
        "the kernel puts none in code that is mapped writable or shared"
    };
    format!("the probes on {} put no breakpoint in its memory: {why}", binary.path)
}
