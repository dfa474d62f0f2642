//! The uprobe programs. What each probe reads is data: its cookie indexes `SITES`.

use aya_ebpf::{
    bindings::pt_regs,
    helpers::generated,
    macros::{map, uprobe, uretprobe},
    maps::Array,
    programs::{ProbeContext, RetProbeContext},
};
use contract_common::{
    CALL_BYTES, FEW_VALUES, Head, MAX_SITES, MAX_TEXTS, MAX_VALUES, Site, Text, TextSpec, kind,
    site_flag,
};

use crate::{
    frames, noise,
    ring::{count_idle_hit, reserve, submit},
    task::{Current, pause_for_monitor},
    threads,
    values::{read_c_string, read_sized_string, read_user, read_value},
};

#[map]
static SITES: Array<Site> = Array::with_max_entries(MAX_SITES, 0);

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
fn site_index(registers: &pt_regs) -> u32 {
    // SAFETY: `registers` is the program's context.
    unsafe { generated::bpf_get_attach_cookie((&raw const *registers).cast_mut().cast()) as u32 }
}

#[inline(always)]
fn fire(registers: &pt_regs) {
    let Some(current) = Current::watched() else {
        return;
    };
    let index = site_index(registers);
    let Some(site) = SITES.get(index) else {
        return;
    };
    if site.tier != 0 && !current.is_on(site.tier) {
        return count_idle_hit(current);
    }
    if has(site, site_flag::LAST_CALL)
        && let Some(site) = SITES.get_ptr_mut(index)
    {
        noise::delay(site);
    }
    let in_doubt = match site.text_count {
        0 if usize::from(site.value_count) <= FEW_VALUES => {
            send::<FEW_VALUES, 0>(current, registers, site, index)
        }
        0 => send_long::<0>(current, registers, site, index),
        1 => send_long::<1>(current, registers, site, index),
        _ => send_long::<MAX_TEXTS>(current, registers, site, index),
    };
    if in_doubt {
        frames::send_stack(current, registers, frame(registers, site), site_index(registers));
    }
    if has(site, site_flag::LOADER) {
        pause_for_monitor(current);
    }
}

#[inline(always)]
fn has(site: &Site, flags: u8) -> bool {
    // SAFETY: a plain read through a reference. Volatile, so that no copy takes room in the frame.
    unsafe { (&raw const site.flags).read_volatile() & flags != 0 }
}

#[inline(always)]
fn frame(registers: &pt_regs, site: &Site) -> u64 {
    registers.rsp.wrapping_add_signed(site.frame_offset.into())
}

#[inline(never)]
fn send_long<const TEXTS: usize>(
    current: Current,
    registers: &pt_regs,
    site: &Site,
    index: u32,
) -> bool {
    send::<MAX_VALUES, TEXTS>(current, registers, site, index)
}

/// Returns whether a record of the stack must follow, and marks this one if so.
#[inline(always)]
fn send<const VALUES: usize, const TEXTS: usize>(
    current: Current,
    registers: &pt_regs,
    site: &Site,
    index: u32,
) -> bool {
    let Some(record) = reserve::<Body<VALUES, TEXTS>>(current, kind::PROBE) else {
        return false;
    };
    record.head.site = index;
    record.head.frame = frame(registers, site);
    read_values(registers, site, &mut record.head, &mut record.body.values);
    if TEXTS > 0 {
        read_texts(site, &mut record.body);
    }
    if has(site, site_flag::AT_CALL) {
        record.head.return_address = registers.rip + CALL_BYTES;
    } else if has(site, site_flag::UNCHECKED) {
        record.head.return_address = 0;
    } else {
        read_user(&mut record.head.return_address, 8, record.head.frame);
    }
    let in_doubt = track_frame(current, site, &mut record.head);
    if in_doubt {
        record.head.kind = kind::PROBE_BEFORE_STACK;
    }
    submit(record, has(site, site_flag::LOADER));
    in_doubt
}

#[inline(always)]
fn read_values<const VALUES: usize>(
    registers: &pt_regs,
    site: &Site,
    head: &mut Head,
    values: &mut [u64; VALUES],
) {
    for (index, (spec, value)) in site.values.iter().zip(values).enumerate() {
        if index >= site.value_count.into() {
            return;
        }
        head.unreadable |= u8::from(!read_value(registers, spec, value)) << index;
    }
}

#[inline(never)]
fn read_texts<const VALUES: usize, const TEXTS: usize>(
    site: &Site,
    body: &mut Body<VALUES, TEXTS>,
) {
    for (index, (spec, text)) in site.texts.iter().zip(&mut body.texts).enumerate() {
        if index >= site.text_count.into() {
            return;
        }
        let address = body.values[usize::from(spec.address) % VALUES];
        if spec.length == TextSpec::UNTIL_NUL {
            read_c_string(address, text);
        } else {
            read_sized_string(address, body.values[usize::from(spec.length) % VALUES], text);
        }
    }
}

#[inline(always)]
fn track_frame(current: Current, site: &Site, head: &mut Head) -> bool {
    head.parent_frame = 0;
    if !has(site, site_flag::OPENS | site_flag::CLOSES) {
        return false;
    }
    let Some(thread) = threads::find_or_add(current.opaque()) else {
        return false;
    };
    let in_doubt = has(site, site_flag::OPENS) && thread.open(head, has(site, site_flag::HIJACKED));
    if has(site, site_flag::CLOSES) {
        thread.close(head.frame);
    }
    in_doubt
}
