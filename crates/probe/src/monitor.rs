//! All watches of one program: drains the ring for them, and tends their processes.

mod family;
mod source;
mod unchecked;

use std::{
    collections::HashMap,
    os::fd::{AsFd, OwnedFd},
    time::{Duration, Instant},
};

use aya::maps::{MapData, RingBuf};
use contract_common::{MAX_WATCHES, tier};
use contractmon_core::{
    budget::{Probing, Usage},
    trace::Event,
};
use rustix::event::{PollFd, PollFlags, Timespec};
use tokio::io::unix::AsyncFd;

use super::{
    Costs, Notice, ProbeError, Settings, Sink, WatchId, WatchSpec,
    calibrate::calibrate,
    kernel::Kernel,
    links::Closing,
    process::{Binaries, Process},
    record::Record,
    target::{Plans, Surroundings, Target},
    translate::{Catalog, Output},
};

pub use family::ProcessTree;

/// Records taken between two looks at the budgets.
const BATCH: usize = 8192;
/// Records wait at most this long, since they wake nobody until there are many.
const BUSY_PAUSE: Duration = Duration::from_millis(50);
const IDLE_PAUSE: Duration = Duration::from_millis(250);
const MIN_PAUSE: Duration = Duration::from_millis(1);

struct Watch {
    spec: WatchSpec,
    /// The same for descendants, which may be launchers, or load the functions later.
    lenient_spec: WatchSpec,
    follows_descendants: bool,
    catalog: Catalog,
    plans: Plans,
    recent: Usage,
    overall: Usage,
    most_probes: usize,
}

struct Watched {
    watch: WatchId,
    target: Target,
    /// When it next needs tending, unless it has records.
    due: Instant,
    records_tended: u64,
    /// The selected process that it descends from, or its own id.
    root: u32,
    /// Its program has been looked at for the contracts' functions.
    was_examined: bool,
    /// It has none of them, and is kept for what it may load or start.
    is_bystander: bool,
}

impl Watched {
    fn is_followed(&self) -> bool {
        self.root != self.target.translator.pid
    }
}

/// Call [`step`](Self::step) whenever [`wait`](Self::wait) returns. It belongs to one thread of a
/// tokio runtime. Dropping it removes every probe.
pub struct Monitor {
    readiness: AsyncFd<OwnedFd>,
    ring: RingBuf<MapData>,
    ring_records: usize,
    kernel: Kernel,
    costs: Costs,
    binaries: Binaries,
    watches: HashMap<WatchId, Watch, rustc_hash::FxBuildHasher>,
    last_watch: WatchId,
    /// The program that was started through [`EventSource::launch`](contractmon_core::source::EventSource::launch).
    launch: Option<source::Launch>,
    /// By the slot that records carry.
    targets: Vec<Option<Box<Watched>>>,
    slots: HashMap<u32, usize>,
    has_backlog: bool,
    is_paused: bool,
    closing: Closing,
}

impl Monitor {
    pub fn new(settings: Settings) -> Result<Self, ProbeError> {
        let (mut kernel, mut ring) = Kernel::load(settings)?;
        let mut closing = Closing::default();
        let costs = calibrate(&mut kernel, &mut ring, &mut closing)?;
        log::debug!("{costs:?}");
        Ok(Self {
            readiness: ring
                .as_fd()
                .try_clone_to_owned()
                .and_then(super::signals::readiness)
                .map_err(crate::kernel_error)?,
            ring,
            ring_records: 2 * settings.ring_bytes as usize / size_of::<contract_common::Head>(),
            kernel,
            costs,
            binaries: Binaries::default(),
            watches: HashMap::default(),
            last_watch: WatchId::default(),
            launch: None,
            targets: (0..MAX_WATCHES).map(|_| None).collect(),
            slots: HashMap::new(),
            has_backlog: false,
            is_paused: false,
            closing,
        })
    }

    pub fn costs(&self) -> Costs {
        self.costs
    }

    pub fn has_multi_links(&self) -> bool {
        self.kernel.multi_programs.is_some()
    }

    pub fn add_watch(&mut self, spec: WatchSpec) -> WatchId {
        let id = self.last_watch.advance();
        let watch = Watch {
            lenient_spec: WatchSpec { follows_children: true, ..spec.clone() },
            follows_descendants: false,
            spec,
            catalog: Catalog::default(),
            plans: Plans::default(),
            recent: Usage::default(),
            overall: Usage::default(),
            most_probes: 0,
        };
        self.watches.insert(id, watch);
        id
    }

    /// Hands over the watch's last events, takes its probes out, and returns its overall shares.
    pub fn remove_watch(&mut self, watch: WatchId, sink: &mut dyn Sink) -> Probing {
        self.release(&self.pids(watch), sink);
        for unchecked in self.never_watched(watch) {
            sink.event(watch, Event::Unchecked(Box::new(unchecked)));
        }
        self.watches
            .remove(&watch)
            .map(|watch| watch.overall.shares(watch.most_probes))
            .unwrap_or_default()
    }

    /// The processes that are watched now.
    pub fn pids(&self, watch: WatchId) -> Vec<u32> {
        self.watched()
            .filter(|watched| watched.watch == watch)
            .map(|watched| watched.target.translator.pid)
            .collect()
    }

    /// The watch's shares over about the last minute.
    pub fn probing(&self, watch: WatchId) -> Probing {
        let probes = self
            .watched()
            .filter(|watched| watched.watch == watch)
            .map(|watched| watched.target.probe_count());
        let is_idle = self.watched().all(|watched| watched.watch != watch);
        self.watches
            .get(&watch)
            .filter(|_| !is_idle)
            .map(|watch| watch.recent.shares(probes.sum()))
            .unwrap_or_default()
    }

    fn watched(&self) -> impl Iterator<Item = &Watched> {
        self.slots.values().filter_map(|&slot| self.targets[slot].as_deref())
    }

    /// Starts to watch a process. One that is still loading its libraries is finished later, so
    /// success, or a later failure, comes as a [`Notice`].
    pub fn attach(
        &mut self,
        watch: WatchId,
        pid: u32,
        sink: &mut dyn Sink,
    ) -> Result<(), ProbeError> {
        self.reclaim(pid, sink);
        let slot =
            self.admit(watch, pid).inspect_err(|e| self.note_failure(watch, pid, e, sink))?;
        // Descendants come first, since their parent may lack the functions if they have them.
        let family = self.follow_existing(slot, sink);
        family.into_iter().for_each(|child| self.tend_or_fail(child, sink));
        self.tend(slot, sink).inspect_err(|error| {
            self.remove(slot, sink);
            let family = self.watched().filter(|own| own.root == pid);
            let family: Vec<u32> = family.map(|own| own.target.translator.pid).collect();
            self.release(&family, sink);
            self.note_failure(watch, pid, error, sink);
        })
    }

    /// Takes every probe out until [`resume`](Self::resume), and returns once they are out. A
    /// monitor that is stopped can keep no budget, so this comes first.
    pub fn pause(&mut self, sink: &mut dyn Sink) {
        let slots: Vec<usize> = self.slots.values().copied().collect();
        let mut closing = std::mem::take(&mut self.closing);
        for slot in slots {
            self.account(slot, false, sink);
            self.with(slot, sink, |target, around| target.pause(&mut closing, around.kernel));
        }
        // Only attaching can fail.
        let _ = self.kernel.watch_futexes(false);
        self.is_paused = true;
        drop(closing);
        self.drain(self.ring_records, sink);
    }

    /// The next [`step`](Self::step) puts the probes back, in a new window.
    pub fn resume(&mut self) {
        self.is_paused = false;
        for watched in self.targets.iter_mut().flatten() {
            watched.target.resume();
            watched.due = Instant::now();
        }
    }

    fn admit(&mut self, watch: WatchId, pid: u32) -> Result<usize, ProbeError> {
        let refuse = |reason: &str| Err(ProbeError::Refused { pid, reason: reason.to_owned() });
        match self.watches.get(&watch) {
            None => refuse("its watch has been removed"),
            Some(_) if pid == std::process::id() => refuse("contractmon cannot watch itself"),
            Some(_) if self.slots.contains_key(&pid) => {
                refuse("it is watched already; give one watch all its contracts")
            }
            Some(Watch { spec, .. }) => {
                let target = Target::new(Process::open(pid)?, &mut self.kernel, spec, self.costs)?;
                let slot = target.slot() as usize;
                self.targets[slot] = Some(Box::new(Watched {
                    watch,
                    target,
                    due: Instant::now(),
                    records_tended: 0,
                    root: pid,
                    was_examined: false,
                    is_bystander: false,
                }));
                self.slots.insert(pid, slot);
                Ok(slot)
            }
        }
    }

    /// Stops watching these processes, once their last events are handed over.
    pub fn release(&mut self, pids: &[u32], sink: &mut dyn Sink) {
        let slots: Vec<usize> =
            pids.iter().filter_map(|pid| self.slots.get(pid).copied()).collect();
        for &slot in &slots {
            self.with(slot, sink, |target, around| target.silence(around.kernel));
        }
        self.drain(self.ring_records, sink);
        for slot in slots {
            self.account(slot, true, sink);
            self.remove(slot, sink);
        }
    }

    /// Returns when there is work for [`step`](Self::step). It is safe to cancel.
    pub async fn wait(&self) {
        if self.has_backlog {
            return tokio::task::yield_now().await;
        }
        let due = self.watched().map(|watched| watched.due).min();
        let pause = due
            .map_or(IDLE_PAUSE, |due| due.saturating_duration_since(Instant::now()))
            .max(MIN_PAUSE);
        if let Ok(Ok(mut ready)) = tokio::time::timeout(pause, self.readiness.readable()).await {
            ready.clear_ready();
        }
    }

    pub fn step(&mut self, sink: &mut dyn Sink) {
        let exited = self.exited();
        if !exited.is_empty() {
            let watches: Vec<_> = exited
                .iter()
                .filter_map(|pid| Some((self.targets[self.slots[pid]].as_ref()?.watch, *pid)))
                .collect();
            // A daemon's parent exits at once, and its last records name the child.
            self.drain(self.ring_records, sink);
            for pid in &exited {
                self.follow_new(self.slots[pid], sink);
                self.note_if_missed(self.slots[pid], sink);
            }
            self.release(&exited, sink);
            watches.into_iter().for_each(|(watch, pid)| sink.notice(watch, pid, Notice::Exited));
        }
        self.drain(BATCH, sink);
        self.kernel.flush_log();
        // Processes that are nearly due are tended with the others, to save wake-ups.
        let now = Instant::now();
        let needs_tending = |watched: &&Watched| {
            watched.due <= now + IDLE_PAUSE / 2
                || watched.records_tended != watched.target.translator.records
        };
        let slots: Vec<usize> = self
            .watched()
            .filter(needs_tending)
            .map(|watched| watched.target.slot() as usize)
            .collect();
        for slot in slots {
            self.tend_or_fail(slot, sink);
        }
        if self.watched().all(|watched| watched.target.tiers & tier::LOCKS == 0) {
            // Only attaching can fail.
            let _ = self.kernel.watch_futexes(false);
        }
    }

    /// For the tracer of a process that has stopped at a fork, an `exec` or a loader probe: brings
    /// its probes up to date before it runs on.
    pub(crate) fn catch_up(&mut self, watch: WatchId, pid: u32, sink: &mut dyn Sink) {
        self.drain(self.ring_records, sink);
        let slot = match self.slots.get(&pid) {
            Some(&slot) => slot,
            None => match self.admit(watch, pid) {
                Ok(slot) => slot,
                Err(error) => return self.report_failure(watch, pid, error, sink),
            },
        };
        let traced = self.with(slot, sink, |target, around| {
            target.translator.requests.refresh = true;
            target.set_traced(true, around.kernel)
        });
        if let Some(Err(error)) = traced {
            self.report_failure(watch, pid, error, sink);
        }
        self.tend_or_fail(slot, sink);
    }

    /// Whether a loader probe, rather than the program's own business, caused a pause signal.
    pub(crate) fn claim_pause(&mut self, pid: u32, sink: &mut dyn Sink) -> bool {
        const TRIES: usize = 50;
        (0..TRIES).any(|_| {
            self.drain(self.ring_records, sink);
            let watched = self.slots.get(&pid).and_then(|&slot| self.targets[slot].as_mut());
            let is_ours = watched.is_some_and(|watched| {
                std::mem::take(&mut watched.target.translator.requests.pauses) > 0
            });
            if !is_ours {
                // Another thread's unfinished record may stand before it.
                std::thread::sleep(MIN_PAUSE);
            }
            is_ours
        })
    }

    pub(crate) fn untrace(&mut self, pid: u32, sink: &mut dyn Sink) {
        if let Some(&slot) = self.slots.get(&pid) {
            // The kernel side also checks that the process has a tracer.
            let _ = self.with(slot, sink, |target, around| target.set_traced(false, around.kernel));
        }
    }

    /// Whether the process's loader is done, and its plan made.
    pub(crate) fn has_started(&self, pid: u32) -> bool {
        self.slots
            .get(&pid)
            .and_then(|&slot| self.targets[slot].as_ref())
            .is_none_or(|watched| watched.target.has_plan())
    }

    fn exited(&self) -> Vec<u32> {
        let mut descriptors: Vec<PollFd> = self
            .watched()
            .map(|watched| PollFd::new(&watched.target.process.pidfd, PollFlags::IN))
            .collect();
        if rustix::event::poll(&mut descriptors, Some(&Timespec::default())).unwrap_or(0) == 0 {
            return Vec::new();
        }
        let ended = self
            .watched()
            .zip(&descriptors)
            .filter(|(_, descriptor)| !descriptor.revents().is_empty());
        ended.map(|(watched, _)| watched.target.translator.pid).collect()
    }

    fn drain(&mut self, limit: usize, sink: &mut dyn Sink) {
        self.has_backlog = false;
        for _ in 0..limit {
            let Some(bytes) = self.ring.next() else { return };
            if let Some(record) = Record::new(&bytes)
                && let Some(Some(watched)) = self.targets.get_mut(usize::from(record.head.watch))
                && let Some(watch) = self.watches.get_mut(&watched.watch)
            {
                watched.target.translator.translate(
                    &record,
                    &mut Output { watch: watched.watch, catalog: &mut watch.catalog, sink },
                );
            }
        }
        self.has_backlog = true;
    }

    fn with<T>(
        &mut self,
        slot: usize,
        sink: &mut dyn Sink,
        work: impl FnOnce(&mut Target, &mut Surroundings) -> T,
    ) -> Option<T> {
        let watched = self.targets[slot].as_mut()?;
        let Watch { spec, lenient_spec, catalog, plans, .. } =
            self.watches.get_mut(&watched.watch)?;
        let spec = if watched.is_followed() { lenient_spec } else { spec };
        let output = Output { watch: watched.watch, catalog, sink };
        Some(work(
            &mut watched.target,
            &mut Surroundings {
                kernel: &mut self.kernel,
                binaries: &mut self.binaries,
                spec,
                plans,
                output,
            },
        ))
    }

    fn account(&mut self, slot: usize, is_drained: bool, sink: &mut dyn Sink) {
        let settle = |target: &mut Target, around: &mut Surroundings| {
            (target.account(is_drained, around), target.probe_count())
        };
        if let Some((usage, probes)) = self.with(slot, sink, settle)
            && let Some(watch) =
                self.targets[slot].as_ref().and_then(|watched| self.watches.get_mut(&watched.watch))
        {
            watch.recent.add_recent(&usage);
            watch.overall.add(&usage);
            watch.most_probes = watch.most_probes.max(probes);
        }
    }

    fn tend(&mut self, slot: usize, sink: &mut dyn Sink) -> Result<(), ProbeError> {
        if self.is_paused {
            return Ok(());
        }
        self.account(slot, !self.has_backlog, sink);
        let outcome = self.with(slot, sink, Target::tend).unwrap_or(Ok(()));
        let Some(watched) = &mut self.targets[slot] else { return outcome };
        let records = watched.target.translator.records;
        let longest = if std::mem::replace(&mut watched.records_tended, records) == records {
            IDLE_PAUSE
        } else {
            BUSY_PAUSE
        };
        let now = Instant::now();
        watched.due = now + watched.target.patience(now).min(longest);

        if watched.target.has_plan() {
            (watched.was_examined, watched.is_bystander) = (true, !watched.target.has_probes());
        }
        self.follow_new(slot, sink);
        match outcome {
            Err(ProbeError::Unresolved(names)) if self.may_stand_by(slot, &names) => {
                self.targets[slot]
                    .iter_mut()
                    .for_each(|own| (own.was_examined, own.is_bystander) = (true, true));
                let stand_by =
                    |target: &mut Target, around: &mut Surroundings| target.stand_by(names, around);
                self.with(slot, sink, stand_by).unwrap_or(Ok(()))
            }
            outcome => outcome,
        }
    }

    fn tend_or_fail(&mut self, slot: usize, sink: &mut dyn Sink) {
        let Err(error) = self.tend(slot, sink) else { return };
        let Some(watched) = &self.targets[slot] else { return };
        // Much can fail while a process exits, and none of it matters.
        if !watched.target.process.is_exiting() {
            let (watch, pid) = (watched.watch, watched.target.translator.pid);
            self.remove(slot, sink);
            self.report_failure(watch, pid, error, sink);
        }
    }

    fn remove(&mut self, slot: usize, sink: &mut dyn Sink) {
        let mut closing = Closing::default();
        self.with(slot, sink, |target, around| target.remove(&mut closing, around));
        self.closing.absorb(&mut closing);
        if let Some(watched) = self.targets[slot].take() {
            self.slots.remove(&watched.target.translator.pid);
        }
    }
}
