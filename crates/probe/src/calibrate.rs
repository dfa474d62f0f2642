//! Measures what each kind of probe costs on this host, by probing our own process.

use std::{fs::File, num::NonZeroU32, sync::atomic::AtomicU32, time::Instant};

use aya::maps::{MapData, RingBuf};
use contract_common::{
    ProbeSpec, ValueSpec,
    arch::{ARGUMENTS, PUSHED_BY_CALL},
    spec_flag, tier,
};

use super::{
    ProbeError,
    arch::{emulated, single_stepped, with_return},
    kernel::{Kernel, Program},
    links::{Closing, Point, Scope},
};

/// Seconds that one hit adds to the thread that makes it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Costs {
    /// A probe on an instruction that the kernel emulates.
    pub emulated: f64,
    /// A probe on any other instruction.
    pub single_stepped: f64,
    /// On top of the probe at the function's entry.
    pub uretprobe: f64,
    /// A futex call or a signal.
    pub tracepoint: f64,
}

fn wake_nobody() {
    static WORD: AtomicU32 = AtomicU32::new(0);
    // Only the time that it takes matters.
    let _ = rustix::thread::futex::wake(&WORD, rustix::thread::futex::Flags::PRIVATE, 1);
}

/// Where a function of ours is in our own file.
fn file_offset(function: extern "C" fn()) -> Option<u64> {
    let address = function as usize as u64;
    let maps = std::fs::read("/proc/self/maps").ok()?;
    let maps = String::from_utf8_lossy(&maps);
    let mapping = maps
        .lines()
        .filter_map(super::procfs::executable_mapping)
        .find(|mapping| (mapping.start..mapping.end).contains(&address))?;
    Some(address - mapping.start + mapping.file_offset)
}

/// The median of several short batches, which preemption rarely reaches.
fn seconds_each(ring: &mut RingBuf<MapData>, call: impl Fn()) -> f64 {
    const CALLS: u32 = 16;
    let mut batches = [0.0; 31].map(|_: f64| {
        while ring.next().is_some() {}
        let start = Instant::now();
        (0..CALLS).for_each(|_| call());
        start.elapsed().as_secs_f64() / f64::from(CALLS)
    });
    batches.sort_by(f64::total_cmp);
    batches[batches.len() / 2]
}

/// It empties the ring, so it must come before any process is watched.
pub(crate) fn calibrate(
    kernel: &mut Kernel,
    ring: &mut RingBuf<MapData>,
    closing: &mut Closing,
) -> Result<Costs, ProbeError> {
    const WHOLE_CALL: u8 = spec_flag::OPENS | spec_flag::CLOSES;
    let unreadable =
        || ProbeError::Kernel("cannot find our own code, to time probes on it".to_owned());
    let pid = NonZeroU32::new(std::process::id()).ok_or_else(unreadable)?;
    let file = File::open("/proc/self/exe").map_err(|_| unreadable())?;
    let mut spec = ProbeSpec { tier: tier::CALLS, value_count: 1, ..ProbeSpec::default() };
    spec.values[0] = ValueSpec { register: ARGUMENTS[0], ..ValueSpec::default() };
    let mut points = Vec::new();
    for (function, flags, on_return) in [
        (emulated as extern "C" fn(), WHOLE_CALL, false),
        (single_stepped, WHOLE_CALL, false),
        (with_return, spec_flag::OPENS | spec_flag::HIJACKED, false),
        (with_return, spec_flag::CLOSES | spec_flag::UNCHECKED, true),
    ] {
        // Our own process is no safer than a watched one.
        if on_return
            && super::host::uretprobe_hazard(super::host::kernel_version(), false).is_some()
        {
            continue;
        }
        let spec_id = kernel.add_spec(ProbeSpec {
            flags,
            frame_offset: if on_return { -PUSHED_BY_CALL } else { 0 },
            ..spec
        })?;
        let program = if on_return { Program::OnReturn } else { Program::OnInstruction };
        points.push(Point {
            file: &file,
            offset: file_offset(function).ok_or_else(unreadable)?,
            spec_id,
            program,
            on_return,
        });
    }

    let plain_wake = seconds_each(ring, wake_nobody);
    let slot = kernel.admit(pid.get())?;
    let mut links = Vec::new();
    let attached = kernel.attach(&points, Scope { pid, anchor: pid }, &mut links);
    let costs = attached
        .and_then(|()| kernel.watch_futexes(true))
        .and_then(|()| kernel.set_window(slot, tier::ALL, false))
        .and_then(|_| {
            let [emulated, single_stepped, with_return] = [emulated, single_stepped, with_return]
                .map(|function| seconds_each(ring, || function()));
            if ring.next().is_none() {
                return Err(ProbeError::Kernel(
                    "a probe on our own code was placed, but did not fire".to_owned(),
                ));
            }
            let tracepoint = (seconds_each(ring, wake_nobody) - plain_wake).max(0.0);
            Ok(Costs {
                emulated,
                single_stepped,
                uretprobe: (with_return - emulated).max(0.0),
                tracepoint,
            })
        });
    kernel.dismiss(pid.get(), slot, &[rustix::thread::gettid().as_raw_pid() as u32]);
    points.iter().for_each(|point| kernel.retire_spec(point.spec_id));
    closing.close(links);
    while ring.next().is_some() {}
    kernel.watch_futexes(false).and(costs)
}
