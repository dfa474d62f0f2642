//! The loaded eBPF object: its maps, its tracepoints, and the slots that are free in its tables.

use std::collections::VecDeque;

use aya::{
    Ebpf, EbpfLoader,
    maps::{Array, HashMap, Map, MapData, MapError, RingBuf},
    programs::{RawTracePoint, raw_trace_point::RawTracePointLink},
};
use aya_log::EbpfLogger;
use contract_common::{
    Counters, FILTER_BUCKETS, FilterBucket, Hint, Host, MAX_SPECS, MAX_WATCHES, ProbeSpec,
    THREAD_SEATS, THREAD_STATE_BYTES, WATCH_BITS, Watch,
};

use super::{ProbeError, host, multi};

/// Built by `cargo xtask build-ebpf`.
pub static OBJECT: &[u8] = aya::include_bytes_aligned!("contractmon.bpf.o");

/// If this is in the environment, calls bring no callers. It is there to measure what they cost.
const NO_STACKS: &str = "CONTRACTMON_NO_STACKS";

const LIFECYCLE_TRACEPOINTS: [&str; 4] =
    ["sched_process_fork", "sched_process_exit", "sched_process_exec", "task_rename"];
/// Every system call on the host passes these, so they are attached only while lock probes are on.
const FUTEX_TRACEPOINTS: [&str; 3] = ["sys_enter", "sys_exit", "signal_deliver"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Program {
    OnInstruction,
    OnReturn,
    /// Does nothing, at an instruction or at a return.
    Empty,
}

impl Program {
    pub(crate) const NAMES: [&str; 3] = ["on_instruction", "on_return", "on_nothing"];
}

/// How a [`Monitor`](crate::Monitor) sets up the kernel side.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// Rounded up to a power of two, and to at least a page. The ring has as much again for stacks.
    pub ring_bytes: u32,
    /// If false, probes are attached one by one even where the kernel has multi links.
    pub use_multi_links: bool,
    /// Turns on delays before the last calls of targets.
    pub noise_seed: Option<std::num::NonZeroU64>,
}

impl Default for Settings {
    fn default() -> Self {
        Self { ring_bytes: 8 << 20, use_multi_links: true, noise_seed: None }
    }
}

/// aya's `Pod`, for types that have proved the same to bytemuck.
#[repr(transparent)]
#[derive(Clone, Copy)]
struct Plain<T>(T);

// SAFETY: `bytemuck::Pod` promises no padding, and that any bytes are a value.
unsafe impl<T: bytemuck::Pod> aya::Pod for Plain<T> {}

type ThreadState = [u64; THREAD_STATE_BYTES / 8];

pub(crate) struct Kernel {
    pub(crate) ebpf: Ebpf,
    pub(crate) multi_programs: Option<multi::Programs>,
    logger: EbpfLogger<&'static dyn log::Log>,
    specs: Array<MapData, Plain<ProbeSpec>>,
    watches: Array<MapData, Plain<Watch>>,
    counters: Array<MapData, Plain<Counters>>,
    watched: Array<MapData, FilterBucket>,
    seats: Array<MapData, ThreadState>,
    threads: HashMap<MapData, u32, ThreadState>,
    hints: Array<MapData, Plain<Hint>>,
    /// Reused oldest first, so that a straggling record finds its slot empty.
    free_spec_ids: VecDeque<u32>,
    free_watches: VecDeque<u32>,
    futex_links: Vec<RawTracePointLink>,
    _lifecycle_links: Vec<RawTracePointLink>,
    /// A program that is loaded later refers to it by descriptor.
    _host: Array<MapData, Plain<Host>>,
    /// Likewise.
    _stack_room: Array<MapData, u64>,
    last_window: u32,
}

fn take<T: TryFrom<Map, Error = MapError>>(ebpf: &mut Ebpf, name: &str) -> Result<T, ProbeError> {
    let map = ebpf
        .take_map(name)
        .ok_or_else(|| ProbeError::Kernel(format!("the eBPF object has no map {name}")))?;
    map.try_into().map_err(crate::kernel_error)
}

pub(crate) fn program<'a, T>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut T, ProbeError>
where
    &'a mut T: TryFrom<&'a mut aya::programs::Program, Error = aya::programs::ProgramError>,
{
    let program = ebpf
        .program_mut(name)
        .ok_or_else(|| ProbeError::Kernel(format!("the eBPF object has no program {name}")))?;
    program.try_into().map_err(crate::kernel_error)
}

fn attach_tracepoints<const N: usize>(
    ebpf: &mut Ebpf,
    names: [&str; N],
) -> Result<Vec<RawTracePointLink>, ProbeError> {
    let attach = |name| {
        let tracepoint: &mut RawTracePoint = program(ebpf, name)?;
        tracepoint
            .attach(name)
            .and_then(|link| tracepoint.take_link(link))
            .map_err(crate::kernel_error)
    };
    names.into_iter().map(attach).collect()
}

impl Kernel {
    pub(crate) fn load(settings: Settings) -> Result<(Self, RingBuf<MapData>), ProbeError> {
        /// About two milliseconds of one thread's probes.
        const WAKE_BYTES: u32 = 128 * 1024;
        if let Some(reason) = host::too_old(host::kernel_version()) {
            return Err(ProbeError::Kernel(reason));
        }
        let missing = host::missing_capabilities();
        if !missing.is_empty() {
            return Err(ProbeError::Privileges(format!(
                "run as root, or grant {}",
                missing.join(" and ")
            )));
        }
        let ring_bytes = settings.ring_bytes.clamp(4096, 1 << 30).next_power_of_two();
        let facts = host::facts(WAKE_BYTES.min(ring_bytes / 4).into())?;
        // Stacks are sent only while the ring is under half full, so they never take an event's room.
        let whole_ring = 2 * ring_bytes.min(1 << 29);
        let mut ebpf = EbpfLoader::new()
            .btf(None)
            .map_max_entries("EVENTS", whole_ring)
            .load(OBJECT)
            .map_err(crate::kernel_error)?;
        let multi_programs = if settings.use_multi_links { multi::load(&ebpf)? } else { None };
        for name in LIFECYCLE_TRACEPOINTS.into_iter().chain(FUTEX_TRACEPOINTS) {
            program::<RawTracePoint>(&mut ebpf, name)?.load().map_err(crate::kernel_error)?;
        }
        let mut host: Array<_, Plain<Host>> = take(&mut ebpf, "HOST")?;
        let noise_seed = settings.noise_seed.map_or(0, u64::from);
        host.set(0, Plain(Host { noise_seed, ..facts }), 0).map_err(crate::kernel_error)?;
        let mut stack_room: Array<_, u64> = take(&mut ebpf, "STACK_ROOM")?;
        if std::env::var_os(NO_STACKS).is_none() {
            stack_room.set(0, u64::from(whole_ring / 2), 0).map_err(crate::kernel_error)?;
        }
        let ring = take(&mut ebpf, "EVENTS")?;
        let kernel = Self {
            multi_programs,
            logger: EbpfLogger::init(&mut ebpf).map_err(crate::kernel_error)?,
            specs: take(&mut ebpf, "SITES")?,
            watches: take(&mut ebpf, "WATCHES")?,
            counters: take(&mut ebpf, "COUNTERS")?,
            watched: take(&mut ebpf, "WATCHED")?,
            seats: take(&mut ebpf, "SEATS")?,
            threads: take(&mut ebpf, "THREADS")?,
            hints: take(&mut ebpf, "HINTS")?,
            free_spec_ids: (0..MAX_SPECS).collect(),
            free_watches: (0..MAX_WATCHES).collect(),
            futex_links: Vec::new(),
            _lifecycle_links: attach_tracepoints(&mut ebpf, LIFECYCLE_TRACEPOINTS)?,
            _host: host,
            _stack_room: stack_room,
            last_window: 0,
            ebpf,
        };
        Ok((kernel, ring))
    }

    pub(crate) fn flush_log(&mut self) {
        self.logger.flush();
    }

    pub(crate) fn watch_futexes(&mut self, on: bool) -> Result<(), ProbeError> {
        if !on {
            self.futex_links.clear();
        } else if self.futex_links.is_empty() {
            self.futex_links = attach_tracepoints(&mut self.ebpf, FUTEX_TRACEPOINTS)?;
        }
        Ok(())
    }

    /// Lets the process's events through the PID filter, and returns the slot that they will carry.
    pub(crate) fn admit(&mut self, pid: u32) -> Result<u32, ProbeError> {
        let full = || ProbeError::Refused {
            pid,
            reason: format!("{MAX_WATCHES} processes are watched already"),
        };
        let slot = *self.free_watches.front().ok_or_else(full)?;
        self.set_window(slot, 0, false)?;
        self.replace_in_filter(pid, 0, pid << WATCH_BITS | slot)?;
        self.free_watches.pop_front();
        Ok(slot)
    }

    fn replace_in_filter(&mut self, pid: u32, old: u32, new: u32) -> Result<(), ProbeError> {
        let index = pid % FILTER_BUCKETS;
        let mut bucket = self.watched.get(&index, 0).map_err(crate::kernel_error)?;
        let reason =
            format!("{} watched processes share its place in the PID filter", bucket.len());
        *bucket
            .iter_mut()
            .find(|entry| **entry == old)
            .ok_or(ProbeError::Refused { pid, reason })? = new;
        self.watched.set(index, bucket, 0).map_err(crate::kernel_error)
    }

    /// `threads` are those that run on, whose ends will no longer be seen.
    pub(crate) fn dismiss(&mut self, pid: u32, slot: u32, threads: &[u32]) {
        // What is not there needs no removing.
        let _ = self.replace_in_filter(pid, pid << WATCH_BITS | slot, 0);
        for &tid in threads {
            let seat = tid % THREAD_SEATS;
            let _ = match self.seats.get(&seat, 0) {
                Ok([owner, ..]) if owner == u64::from(tid) => {
                    self.seats.set(seat, ThreadState::default(), 0)
                }
                _ => self.threads.remove(&tid),
            };
        }
        self.free_watches.push_back(slot);
    }

    /// Starts a window in which `tiers` are on, and returns its number.
    pub(crate) fn set_window(
        &mut self,
        slot: u32,
        tiers: u8,
        is_traced: bool,
    ) -> Result<u32, ProbeError> {
        // Never 0, which a thread that is new to the kernel side has seen already.
        self.last_window = self
            .last_window
            .wrapping_add(1 << contract_common::tier::BITS)
            .max(1 << contract_common::tier::BITS);
        let window = self.last_window | u32::from(tiers);
        self.watches
            .set(slot, Plain(Watch { window, traced: is_traced.into() }), 0)
            .map_err(crate::kernel_error)?;
        Ok(window)
    }

    pub(crate) fn counters(&self, slot: u32) -> Counters {
        self.counters.get(&slot, 0).map(|counters| counters.0).unwrap_or_default()
    }

    pub(crate) fn add_spec(&mut self, spec: ProbeSpec) -> Result<u32, ProbeError> {
        let full = || ProbeError::Kernel(format!("{MAX_SPECS} probes are in use already"));
        let id = self.free_spec_ids.pop_front().ok_or_else(full)?;
        self.specs.set(id, Plain(spec), 0).map_err(crate::kernel_error)?;
        Ok(id)
    }

    /// Changes a spec that is in use, and that a probe may be reading.
    pub(crate) fn set_spec(&mut self, id: u32, spec: ProbeSpec) {
        // Setting an element of an array, within its bounds, cannot fail.
        let _ = self.specs.set(id, Plain(spec), 0);
    }

    pub(crate) fn set_hint(&mut self, index: u32, hint: Hint) {
        // Setting an element of an array, within its bounds, cannot fail.
        let _ = self.hints.set(index, Plain(hint), 0);
    }

    /// Silences a probe at once; taking it out may be slow.
    pub(crate) fn retire_spec(&mut self, id: u32) {
        let silent = ProbeSpec { tier: contract_common::tier::RETIRED, ..ProbeSpec::default() };
        self.set_spec(id, silent);
        self.free_spec_ids.push_back(id);
    }
}
