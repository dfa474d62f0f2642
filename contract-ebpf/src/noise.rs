//! `run --noise`: holds a thread up before a target's last call, so that a spoiler can get in.
//!
//! The thread waits here, in its own probe, so nothing is left to undo if the monitor dies.

use aya_ebpf::{helpers::generated, macros::map, maps::Array};
use contract_common::{MAX_NOISE_NANOSECONDS, ProbeSpec};

use crate::task::host;

/// Each probe delays this many calls, and from then on ever fewer, so that the total grows only
/// with the logarithm of their number.
const ALWAYS_DELAYED: u32 = 256;
/// The verifier walks every turn of a loop, so the wait takes few turns and makes each one long.
const TURNS: u32 = 256;
const BALLAST_BYTES: usize = 128 * 1024;

/// Copied onto itself to pass a few microseconds. Nothing reads it, so threads may share it.
#[map]
static BALLAST: Array<[u8; BALLAST_BYTES]> = Array::with_max_entries(1, 0);

#[inline(never)]
pub(crate) fn delay(spec: *mut ProbeSpec) {
    let seed = host().map_or(0, |host| host.noise_seed);
    if seed == 0 {
        return;
    }
    // SAFETY: the pointer is to a map value. Threads that race for it only repeat a draw.
    let hits = unsafe {
        (*spec).noise_hits = (*spec).noise_hits.saturating_add(1);
        (*spec).noise_hits
    };
    let draw = mix(seed ^ mix(hits.into()));
    if (draw as u32).is_multiple_of(hits / ALWAYS_DELAYED + 1) {
        wait((draw >> 32) % MAX_NOISE_NANOSECONDS);
    }
}

#[inline(always)]
fn mix(value: u64) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let spread = value.wrapping_mul(ODD);
    let spread = (spread ^ spread >> 32).wrapping_mul(ODD);
    spread ^ spread >> 29
}

#[inline(never)]
fn wait(nanoseconds: u64) {
    let Some(ballast) = BALLAST.get_ptr_mut(0) else { return };
    // SAFETY: the helper takes nothing and cannot fail.
    let now = || unsafe { generated::bpf_ktime_get_ns() };
    let deadline = now() + nanoseconds;
    for _ in 0..TURNS {
        if now() >= deadline {
            return;
        }
        // SAFETY: the map value holds that many bytes.
        unsafe {
            generated::bpf_probe_read_kernel(ballast.cast(), BALLAST_BYTES as u32, ballast.cast())
        };
    }
}
