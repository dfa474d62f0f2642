//! The uprobe programs. What each probe reads is data: its cookie indexes `SPECS`.

use aya_ebpf::{
    bindings::pt_regs,
    helpers::generated,
    macros::{map, uprobe, uretprobe},
    maps::Array,
    programs::{ProbeContext, RetProbeContext},
};
use contract_common::{
    FEW_VALUES, Head, MAX_SPECS, MAX_TEXTS, MAX_VALUES, ProbeSpec, Text, TextSpec, kind, spec_flag,
};

use crate::{
    arch, frames, noise,
    ring::{count_idle_hit, reserve, submit},
    task::{Current, pause_for_monitor},
    threads,
    values::{read_c_string, read_sized_string, read_user, read_value},
};

/// By spec id. The loader and `bpftool` know the map by the name that it was released with.
#[map(name = "SITES")]
static SPECS: Array<ProbeSpec> = Array::with_max_entries(MAX_SPECS, 0);

#[repr(C)]
struct Body<const VALUES: usize, const TEXTS: usize> {
    values: [u64; VALUES],
    texts: [Text; TEXTS],
}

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
    let in_doubt = match spec.text_count {
        0 if usize::from(spec.value_count) <= FEW_VALUES => {
            send::<FEW_VALUES, 0>(current, registers, spec, index)
        }
        0 => send_long::<0>(current, registers, spec, index),
        1 => send_long::<1>(current, registers, spec, index),
        _ => send_long::<MAX_TEXTS>(current, registers, spec, index),
    };
    if in_doubt {
        frames::send_stack(current, registers, frame(registers, spec), spec_id(registers));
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

#[inline(never)]
fn send_long<const TEXTS: usize>(
    current: Current,
    registers: &pt_regs,
    spec: &ProbeSpec,
    index: u32,
) -> bool {
    send::<MAX_VALUES, TEXTS>(current, registers, spec, index)
}

/// Returns whether a record of the stack must follow, and marks this one if so.
#[inline(always)]
fn send<const VALUES: usize, const TEXTS: usize>(
    current: Current,
    registers: &pt_regs,
    spec: &ProbeSpec,
    index: u32,
) -> bool {
    let Some(record) = reserve::<Body<VALUES, TEXTS>>(current, kind::PROBE) else {
        return false;
    };
    record.head.site = index;
    record.head.frame = frame(registers, spec);
    read_values(registers, spec, &mut record.head, &mut record.body.values);
    if TEXTS > 0 {
        read_texts(spec, &mut record.body);
    }
    if has(spec, spec_flag::AT_CALL) {
        record.head.return_address = arch::after_call(registers);
    } else if has(spec, spec_flag::UNCHECKED) {
        record.head.return_address = 0;
    } else {
        read_user(&mut record.head.return_address, 8, record.head.frame);
    }
    let in_doubt = track_frame(current, spec, &mut record.head);
    if in_doubt {
        record.head.kind = kind::PROBE_BEFORE_STACK;
    }
    submit(record, has(spec, spec_flag::LOADER));
    in_doubt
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
fn read_texts<const VALUES: usize, const TEXTS: usize>(
    spec: &ProbeSpec,
    body: &mut Body<VALUES, TEXTS>,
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

#[inline(always)]
fn track_frame(current: Current, spec: &ProbeSpec, head: &mut Head) -> bool {
    head.parent_frame = 0;
    if !has(spec, spec_flag::OPENS | spec_flag::CLOSES) {
        return false;
    }
    let Some(thread) = threads::find_or_add(current.opaque()) else {
        return false;
    };
    let in_doubt = has(spec, spec_flag::OPENS) && thread.open(head, has(spec, spec_flag::HIJACKED));
    if has(spec, spec_flag::CLOSES) {
        thread.close(head.frame);
    }
    in_doubt
}
