//! The uprobe programs. What each probe reads is data: its cookie indexes `SPECS`.

use aya_ebpf::{
    bindings::pt_regs,
    helpers::generated,
    macros::{map, uprobe, uretprobe},
    maps::Array,
    programs::{ProbeContext, RetProbeContext},
};
use contract_common::{
    FEW_VALUES, Head, MAX_SPECS, MAX_TEXTS, MAX_VALUES, ProbeSpec, Text, TextSpec, Top, kind,
    spec_flag,
};

use crate::{
    arch, callers, frames, noise,
    ring::{Record, count_idle_hit, reserve, submit_as},
    task::{Current, pause_for_monitor},
    threads,
    values::{read_c_string, read_sized_string, read_user, read_value},
};

/// By spec id. The loader and `bpftool` know the map by the name that it was released with.
#[map(name = "SITES")]
static SPECS: Array<ProbeSpec> = Array::with_max_entries(MAX_SPECS, 0);

#[repr(C)]
struct Body<const VALUES: usize, const TEXTS: usize, const TOPS: usize> {
    values: [u64; VALUES],
    texts: [Text; TEXTS],
    /// One or none.
    tops: [Top; TOPS],
}

/// In place of the kind of the record that follows a probe's.
const NO_COPY: u8 = kind::PROBE;

#[uprobe]
fn on_instruction(context: ProbeContext) -> u32 {
    // SAFETY: a uprobe's context is the thread's saved registers.
    fire(unsafe { &*context.regs });
    0
}

#[uretprobe]
fn on_return(context: RetProbeContext) -> u32 {
    // SAFETY: as above.
    fire(unsafe { &*context.regs });
    0
}

/// Does nothing: what a probe costs with this is the kernel's share, which benchmarks compare with.
#[uprobe]
fn on_nothing(_: ProbeContext) -> u32 {
    0
}

#[inline(always)]
fn spec_id(registers: &pt_regs) -> u32 {
    // SAFETY: `registers` is the program's context.
    unsafe { generated::bpf_get_attach_cookie((&raw const *registers).cast_mut().cast()) as u32 }
}

#[inline(always)]
fn fire(registers: &pt_regs) {
    let Some(current) = Current::watched() else {
        return;
    };
    let index = spec_id(registers);
    let Some(spec) = SPECS.get(index) else {
        return;
    };
    if spec.tier != 0 && !current.is_on(spec.tier) {
        return count_idle_hit(current);
    }
    if has(spec, spec_flag::LAST_CALL)
        && let Some(spec) = SPECS.get_ptr_mut(index)
    {
        noise::delay(spec);
    }
    let copy = if has(spec, spec_flag::OPENS) && callers::has_room(0) {
        send_sized::<1>(current, registers, spec, index)
    } else {
        send_sized::<0>(current, registers, spec, index)
    };
    if copy != NO_COPY {
        let spec_id = spec_id(registers);
        frames::send_stack(current, registers, frame(registers, spec), spec_id, copy);
    }
    if has(spec, spec_flag::LOADER) {
        pause_for_monitor(current);
    }
}

#[inline(always)]
fn has(spec: &ProbeSpec, flags: u8) -> bool {
    // SAFETY: a plain read through a reference. Volatile, so that no copy takes room in the frame.
    unsafe { (&raw const spec.flags).read_volatile() & flags != 0 }
}

#[inline(always)]
fn frame(registers: &pt_regs, spec: &ProbeSpec) -> u64 {
    arch::stack_pointer(registers).wrapping_add_signed(spec.frame_offset.into())
}

/// Sends the smallest record that holds what the probe reads.
#[inline(always)]
fn send_sized<const TOPS: usize>(
    current: Current,
    registers: &pt_regs,
    spec: &ProbeSpec,
    index: u32,
) -> u8 {
    let has_few = usize::from(spec.value_count) <= FEW_VALUES;
    match spec.text_count {
        0 if has_few && TOPS == 0 => send::<FEW_VALUES, 0, TOPS>(current, registers, spec, index),
        0 if has_few => send_apart::<FEW_VALUES, 0, TOPS>(current, registers, spec, index),
        0 => send_apart::<MAX_VALUES, 0, TOPS>(current, registers, spec, index),
        1 => send_apart::<MAX_VALUES, 1, TOPS>(current, registers, spec, index),
        _ => send_apart::<MAX_VALUES, MAX_TEXTS, TOPS>(current, registers, spec, index),
    }
}

/// The program's own frame has room for only one inlined [`send`].
#[inline(never)]
fn send_apart<const VALUES: usize, const TEXTS: usize, const TOPS: usize>(
    current: Current,
    registers: &pt_regs,
    spec: &ProbeSpec,
    index: u32,
) -> u8 {
    send::<VALUES, TEXTS, TOPS>(current, registers, spec, index)
}

/// Returns the kind of the copy of the stack that must follow, and marks this record if one does.
#[inline(always)]
fn send<const VALUES: usize, const TEXTS: usize, const TOPS: usize>(
    current: Current,
    registers: &pt_regs,
    spec: &ProbeSpec,
    index: u32,
) -> u8 {
    let Some(record) = reserve::<Body<VALUES, TEXTS, TOPS>>(current, kind::PROBE) else {
        return NO_COPY;
    };
    record.head.site = index;
    record.head.frame = frame(registers, spec);
    read_values(registers, spec, &mut record.head, &mut record.body.values);
    if TEXTS > 0 {
        read_texts(spec, &mut record.body);
    }
    if let Some(top) = record.body.tops.first_mut() {
        read_top(registers, spec, &mut record.head, top);
    } else if has(spec, spec_flag::AT_CALL) {
        record.head.return_address = arch::after_call(registers);
    } else if has(spec, spec_flag::UNCHECKED) {
        record.head.return_address = 0;
    } else {
        read_user(&mut record.head.return_address, 8, record.head.frame);
    }
    let copy = track_frame(current, spec, &mut record.head, TOPS > 0);
    if copy != NO_COPY {
        record.head.kind = kind::PROBE_BEFORE_STACK;
    }
    // Wake-ups are dear, and a top has room of its own in the ring.
    submit_as(record, size_of::<Record<Body<VALUES, TEXTS, 0>>>(), has(spec, spec_flag::LOADER));
    copy
}

/// The return address comes with the top, so this takes no more reads than a plain record.
#[inline(always)]
fn read_top(registers: &pt_regs, spec: &ProbeSpec, head: &mut Head, top: &mut Top) {
    callers::read_near(registers, head, top);
    head.return_address = if has(spec, spec_flag::AT_CALL) {
        arch::after_call(registers)
    } else {
        // SAFETY: `near` is longer than a word, and follows whole words in an aligned record.
        unsafe { top.near.as_ptr().cast::<u64>().read() }
    };
    callers::read_far(head, top);
}

#[inline(always)]
fn read_values<const VALUES: usize>(
    registers: &pt_regs,
    spec: &ProbeSpec,
    head: &mut Head,
    values: &mut [u64; VALUES],
) {
    for (index, (wanted, value)) in spec.values.iter().zip(values).enumerate() {
        if index >= spec.value_count.into() {
            return;
        }
        head.unreadable |= u8::from(!read_value(registers, wanted, value)) << index;
    }
}

#[inline(never)]
fn read_texts<const VALUES: usize, const TEXTS: usize, const TOPS: usize>(
    spec: &ProbeSpec,
    body: &mut Body<VALUES, TEXTS, TOPS>,
) {
    for (index, (wanted, text)) in spec.texts.iter().zip(&mut body.texts).enumerate() {
        if index >= spec.text_count.into() {
            return;
        }
        let address = body.values[usize::from(wanted.address) % VALUES];
        if wanted.length == TextSpec::UNTIL_NUL {
            read_c_string(address, text);
        } else {
            read_sized_string(address, body.values[usize::from(wanted.length) % VALUES], text);
        }
    }
}

/// Returns the kind of the copy of the stack that the call needs or may have.
#[inline(always)]
fn track_frame(current: Current, spec: &ProbeSpec, head: &mut Head, wants_callers: bool) -> u8 {
    head.parent_frame = 0;
    if !has(spec, spec_flag::OPENS | spec_flag::CLOSES) {
        return NO_COPY;
    }
    let Some(thread) = threads::find_or_add(current.opaque()) else {
        return NO_COPY;
    };
    let in_doubt = has(spec, spec_flag::OPENS) && thread.open(head, has(spec, spec_flag::HIJACKED));
    if has(spec, spec_flag::CLOSES) {
        thread.close(head.frame);
    }
    if in_doubt || has(spec, spec_flag::WITH_STACK) {
        kind::STACK
    } else if wants_callers && thread.allowance.grants_copy(head) {
        kind::CALLERS
    } else {
        NO_COPY
    }
}
