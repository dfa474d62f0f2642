//! What a probe reads. User space fills one [`Site`] per probe; its index is the probe's cookie.

use bytemuck::{Pod, Zeroable};

pub const MAX_SITES: u32 = 32_768;
/// Values that one probe can read. A string with a length takes two.
pub const MAX_VALUES: usize = 8;
/// Strings that one probe can read.
pub const MAX_TEXTS: usize = 4;
/// Pointers followed on the way to one value.
pub const MAX_LOADS: usize = 3;
/// The longest that noise holds a thread up.
pub const MAX_NOISE_NANOSECONDS: u64 = 1_000_000;

/// Registers, as word offsets into the kernel's `pt_regs` on x86-64.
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

/// `register + offsets[0]`, then for each load `*value + offsets[n]`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Pod, Zeroable)]
pub struct ValueSpec {
    pub register: u8,
    pub loads: u8,
    /// Bytes that the last load reads.
    pub width: u8,
    pub padding: u8,
    pub offsets: [i32; MAX_LOADS + 1],
}

/// A string, by the indices of the values that hold its address and length.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Pod, Zeroable)]
pub struct TextSpec {
    pub address: u8,
    /// [`TextSpec::UNTIL_NUL`] for a C string.
    pub length: u8,
}

impl TextSpec {
    pub const UNTIL_NUL: u8 = u8::MAX;
}

/// The length of the one form of `call` that the kernel emulates.
pub const CALL_BYTES: u64 = 5;

/// Bits of [`Site::flags`].
pub mod site_flag {
    /// A watched call begins here.
    pub const OPENS: u8 = 1;
    /// A watched call ends here.
    pub const CLOSES: u8 = 2;
    /// A uretprobe will replace this call's return address.
    pub const HIJACKED: u8 = 4;
    /// The loader has mapped new code: let a tracing monitor catch up before it runs.
    pub const LOADER: u8 = 8;
    /// A target's last call begins here, so noise delays it.
    pub const LAST_CALL: u8 = 16;
    /// The probe is on the caller's `call`, so the return address is not on the stack yet.
    pub const AT_CALL: u8 = 32;
    /// Only a real return can get here, which spares reading the return address: the dearest step.
    pub const UNCHECKED: u8 = 64;
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Site {
    /// Added to the stack pointer, gives the address of the call's return address.
    pub frame_offset: i32,
    /// The [`tier`](crate::tier) bits of which one must be on; 0 means always.
    pub tier: u8,
    pub flags: u8,
    pub value_count: u8,
    pub text_count: u8,
    /// Counted by the kernel side, while noise is on.
    pub noise_hits: u32,
    pub texts: [TextSpec; MAX_TEXTS],
    pub values: [ValueSpec; MAX_VALUES],
}
