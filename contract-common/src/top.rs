//! The little of the stack that comes with every call's record, and shows its nearest callers.

use bytemuck::{Pod, Zeroable};

use crate::{FEW_VALUES, MAX_TEXTS, MAX_VALUES, Text};

/// How much is copied from the call's return address on.
pub const NEAR_BYTES: usize = 256;
/// How much is copied from the place that a [`Hint`] gives.
pub const FAR_BYTES: usize = 192;
/// The size of the table of [`Hint`]s.
pub const MAX_HINTS: u32 = 4096;

/// Two pieces of a thread's stack. It is the last part of a probe's record.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Top {
    /// The register that unwinding needs besides the stack pointer.
    pub frame_pointer: u64,
    /// How many bytes of `near` were copied.
    pub near_length: u32,
    /// How far `far` lies beyond the start of `near`, or 0 if it was not copied.
    pub far_offset: u32,
    /// Starts at [`Head::frame`](crate::Head::frame).
    pub near: [u8; NEAR_BYTES],
    /// What lies beyond a large frame.
    pub far: [u8; FAR_BYTES],
}

impl Top {
    /// The one that ends the body of a probe's record, if the body is long enough to have one.
    pub fn of(body: &[u8]) -> Option<&Self> {
        const LONG: usize = 8 * MAX_VALUES;
        const TEXT: usize = size_of::<Text>();
        let start = body.len().checked_sub(size_of::<Self>())?;
        let follows_values =
            [8 * FEW_VALUES, LONG, LONG + TEXT, LONG + MAX_TEXTS * TEXT].contains(&start);
        follows_values.then(|| bytemuck::try_from_bytes(&body[start..]).ok())?
    }
}

/// Says where to copy [`Top::far`] from, for the calls that return to one address.
///
/// It is one word, so that it is never seen half written. A wrong hint only copies useless bytes,
/// so all processes share one table, and a new hint takes the place of an old one.
#[repr(transparent)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Hint(u64);

impl Hint {
    /// `None` if the offset is too large to be held.
    pub fn new(return_address: u64, far_offset: u64) -> Option<Self> {
        let words = u16::try_from(far_offset / 8).ok()?;
        Some(Self(return_address << u16::BITS | u64::from(words)))
    }

    /// Where in the table the hint for a return address is.
    #[inline(always)]
    pub fn index(return_address: u64) -> u32 {
        (return_address ^ return_address >> 12 ^ return_address >> 24) as u32 % MAX_HINTS
    }

    /// The value for [`Top::far_offset`]: 0 if the hint is for another address.
    #[inline(always)]
    pub fn far_offset(self, return_address: u64) -> u32 {
        let is_for_it = self.0 >> u16::BITS == return_address;
        if is_for_it { u32::from(self.0 as u16) * 8 } else { 0 }
    }
}
