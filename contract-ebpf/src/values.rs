//! Reading registers, and the program's memory, straight into a record.

use aya_ebpf::{bindings::pt_regs, helpers::generated};
use contract_common::{MAX_LOADS, MAX_TEXT_BYTES, Text, ValueSpec};

use crate::arch::read_register;

#[inline(always)]
pub(crate) fn read_user<T: ?Sized>(into: &mut T, bytes: usize, address: u64) -> bool {
    let into = (&raw mut *into).cast();
    // SAFETY: the verifier proves that `bytes` fit in `into`; the helper checks the address.
    unsafe { generated::bpf_probe_read_user(into, bytes as u32, address as *const _) == 0 }
}

#[inline(always)]
pub(crate) fn read_value(registers: &pt_regs, spec: &ValueSpec, value: &mut u64) -> bool {
    *value = read_register(registers, spec.register).wrapping_add_signed(spec.offsets[0].into());
    spec.loads == 0 || follow_pointers(spec, value)
}

#[inline(never)]
fn follow_pointers(spec: &ValueSpec, value: &mut u64) -> bool {
    for load in 1..=MAX_LOADS {
        if load > spec.loads.into() {
            break;
        }
        let address = core::mem::take(value);
        let width = if load == spec.loads.into() { spec.width } else { 8 };
        if !read_user(value, (usize::from(width.wrapping_sub(1)) & 7) + 1, address) {
            return false;
        }
        *value = value.wrapping_add_signed(spec.offsets[load].into());
    }
    true
}

#[inline(never)]
pub(crate) fn read_c_string(address: u64, text: &mut Text) {
    // One byte for the NUL, and one more to tell the longest string from a longer one.
    const ROOM: u32 = MAX_TEXT_BYTES as u32 + 2;
    let into = text.bytes.as_mut_ptr().cast();
    // SAFETY: `text.bytes` is larger than `ROOM`; the helper checks the address.
    let copied = unsafe { generated::bpf_probe_read_user_str(into, ROOM, address as *const _) };
    text.length = match copied {
        ..=0 => Text::NOT_RESIDENT,
        copied if copied == ROOM.into() => Text::TOO_LONG,
        copied => copied as u64 - 1,
    };
}

#[inline(never)]
pub(crate) fn read_sized_string(address: u64, length: u64, text: &mut Text) {
    text.length = if length > MAX_TEXT_BYTES as u64 {
        Text::TOO_LONG
    } else if read_user(&mut text.bytes, length as usize, address) {
        length
    } else {
        Text::NOT_RESIDENT
    };
}
