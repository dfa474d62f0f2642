//! What a probe reads. User space fills one [`ProbeSpec`] per probe. Its index, the
//! spec id, is the probe's cookie.

use bytemuck::{Pod, Zeroable};

/// Probes that can be in place at once, over all watched processes.
pub const MAX_SPECS: u32 = 32_768;
/// Values that one probe can read. A string with a length takes two.
pub const MAX_VALUES: usize = 8;
/// Strings that one probe can read.
pub const MAX_TEXTS: usize = 4;
/// Pointers followed on the way to one value.
pub const MAX_LOADS: usize = 3;
/// The longest that noise holds a thread up.
pub const MAX_NOISE_NANOSECONDS: u64 = 1_000_000;

/// `register + offsets[0]`, then for each load `*value + offsets[n]`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Pod, Zeroable)]
pub struct ValueSpec {
    /// One of [`arch::register`](crate::arch::register).
    pub register: u8,
    /// How many pointers are followed.
    pub loads: u8,
    /// Bytes that the last load reads.
    pub width: u8,
    /// Always 0.
    pub padding: u8,
    /// What is added to the register, and then to the result of each load.
    pub offsets: [i32; MAX_LOADS + 1],
}

/// A string, by the indices of the values that hold its address and length.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Pod, Zeroable)]
pub struct TextSpec {
    /// The value that points to the first byte.
    pub address: u8,
    /// [`TextSpec::UNTIL_NUL`] for a C string.
    pub length: u8,
}

impl TextSpec {
    /// In place of a length: the string ends at its first NUL.
    pub const UNTIL_NUL: u8 = u8::MAX;
}

/// Bits of [`ProbeSpec::flags`].
pub mod spec_flag {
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
    /// The call may be inside one that has no probes, so it always brings its stack.
    pub const WITH_STACK: u8 = 128;
}

/// What one probe reads, and what its firing means.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct ProbeSpec {
    /// Added to the stack pointer, gives the address of the call's return address.
    pub frame_offset: i32,
    /// The [`tier`](crate::tier) bits of which one must be on; 0 means always.
    pub tier: u8,
    /// Bits of [`spec_flag`].
    pub flags: u8,
    /// How many of `values` are used.
    pub value_count: u8,
    /// How many of `texts` are used.
    pub text_count: u8,
    /// Counted by the kernel side, while noise is on.
    pub noise_hits: u32,
    /// The strings to copy.
    pub texts: [TextSpec; MAX_TEXTS],
    /// The numbers to read.
    pub values: [ValueSpec; MAX_VALUES],
}
