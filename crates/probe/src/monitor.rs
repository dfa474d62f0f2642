//! All watches of one program: drains the ring for them, and tends their processes.

mod family;
mod planning;
mod source;
mod tending;
mod tracing;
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
    background::Background,
    calibrate::calibrate,
    kernel::Kernel,
    links::Closing,
    process::{Binaries, Process},
    record::Record,
    translate::{Catalog, Output},
    watched::{Ledgers, Plans, WatchedProcess},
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
    ledgers: Ledgers,
    recent: Usage,
    overall: Usage,
    most_probes: usize,
}

/// A process, and its place in its watch.
struct Member {
    watch: WatchId,
    watched: WatchedProcess,
    /// When it next needs tending, unless it has records.
    due: Instant,
    records_tended: u64,
    /// The selected process that it descends from, or its own id.
    root: u32,
    /// Its program has been looked at for the contracts' functions.
    was_examined: bool,
    /// It has none of them, and is kept for what it may load or start.
    is_bystander: bool,
    /// It descends from a launched program, but no tracer holds it while its probes go in.
    runs_free: bool,
}

impl Member {
    fn is_followed(&self) -> bool {
        self.root != self.watched.translator.pid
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
    background: Background,
    watches: HashMap<WatchId, Watch, rustc_hash::FxBuildHasher>,
    last_watch: WatchId,
    /// The program that was started through [`EventSource::launch`](contractmon_core::source::EventSource::launch).
    launch: Option<source::Launch>,
    /// By the slot that records carry.
    by_slot: Vec<Option<Box<Member>>>,
    slots: HashMap<u32, usize>,
    has_backlog: bool,
    is_paused: bool,
    closing: Closing,
}

impl Monitor {
    /// Loads the eBPF programs, and times each kind of probe. It needs a tokio runtime.
    pub fn new(settings: Settings) -> Result<Self, ProbeError> {
        let (mut kernel, mut ring) = Kernel::load(settings)?;
        let mut closing = Closing::default();
        let costs = calibrate(&mut kernel, &mut ring, &mut closing)?;
        log::debug!("{costs:?}");
        let background = Background::new().map_err(crate::kernel_error)?;
        Ok(Self {
            readiness: ring
                .as_fd()
                .try_clone_to_owned()
                .and_then(super::signals::readiness)
                .map_err(crate::kernel_error)?,
            ring,
            ring_records: 4 * settings.ring_bytes as usize / size_of::<contract_common::Head>(),
            kernel,
            costs,
            binaries: Binaries::parsed_in(background.clone()),
            background,
            watches: HashMap::default(),
            last_watch: WatchId::default(),
            launch: None,
            by_slot: (0..MAX_WATCHES).map(|_| None).collect(),
            slots: HashMap::new(),
            has_backlog: false,
            is_paused: false,
            closing,
        })
    }

    /// What each kind of probe costs on this host.
    pub fn costs(&self) -> Costs {
        self.costs
    }

    /// Whether probes can come off quickly enough for windows.
    pub fn has_multi_links(&self) -> bool {
        self.kernel.multi_programs.is_some()
    }

    /// Starts a watch that has no process yet.
    pub fn add_watch(&mut self, spec: WatchSpec) -> WatchId {
        let id = self.last_watch.advance();
        let watch = Watch {
            lenient_spec: WatchSpec { follows_children: true, ..spec.clone() },
            follows_descendants: false,
            spec,
            catalog: Catalog::default(),
            plans: Plans::default(),
            ledgers: Ledgers::default(),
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
        self.members()
            .filter(|member| member.watch == watch)
            .map(|member| member.watched.translator.pid)
            .collect()
    }

    /// The watch's shares over about the last minute.
    pub fn probing(&self, watch: WatchId) -> Probing {
        let probes = self
            .members()
            .filter(|member| member.watch == watch)
            .map(|member| member.watched.probe_count());
        let is_idle = self.members().all(|member| member.watch != watch);
        self.watches
            .get(&watch)
            .filter(|_| !is_idle)
            .map(|watch| watch.recent.shares(probes.sum()))
            .unwrap_or_default()
    }

    fn members(&self) -> impl Iterator<Item = &Member> {
        self.slots.values().filter_map(|&slot| self.by_slot[slot].as_deref())
    }

    /// Starts to watch a process. One that is still loading its libraries is finished later, and so
    /// is a large one while others are watched. So success, or a later failure, comes as a [`Notice`].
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
        family.iter().for_each(|&child| self.tend_or_fail(child, sink));
        self.await_plans(&family, slot, sink);
        let patience = (family.is_empty() && self.slots.len() > 1).then_some(IDLE_PAUSE);
        self.tend_until_planned(slot, patience, sink).inspect_err(|error| {
            self.remove(slot, sink);
            let family = self.members().filter(|own| own.root == pid);
            let family: Vec<u32> = family.map(|own| own.watched.translator.pid).collect();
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
            self.with(slot, sink, |watched, around| watched.pause(&mut closing, around.kernel));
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
        for member in self.by_slot.iter_mut().flatten() {
            member.watched.resume();
            member.due = Instant::now();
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
                let watched =
                    WatchedProcess::new(Process::open(pid)?, &mut self.kernel, spec, self.costs)?;
                let slot = watched.slot() as usize;
                self.by_slot[slot] = Some(Box::new(Member {
                    watch,
                    watched,
                    due: Instant::now(),
                    records_tended: 0,
                    root: pid,
                    was_examined: false,
                    is_bystander: false,
                    runs_free: false,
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
            self.with(slot, sink, |watched, around| watched.silence(around.kernel));
        }
        self.drain(self.ring_records, sink);
        for slot in slots {
            self.with(slot, sink, |watched, around| {
                watched.translator.release_records(&mut around.output)
            });
            self.account(slot, true, sink);
            self.note_if_outrun(slot, sink);
            self.remove(slot, sink);
        }
    }

    /// Returns when there is work for [`step`](Self::step). It is safe to cancel.
    pub async fn wait(&self) {
        if self.has_backlog {
            return tokio::task::yield_now().await;
        }
        let due = self.members().map(|member| member.due).min();
        let pause = due
            .map_or(IDLE_PAUSE, |due| due.saturating_duration_since(Instant::now()))
            .max(MIN_PAUSE);
        tokio::select! {
            Ok(mut ready) = self.readiness.readable() => ready.clear_ready(),
            () = self.background.progress() => {}
            () = tokio::time::sleep(pause) => {}
        }
    }

    /// Hands over the events that are waiting, and keeps each process within its budget.
    pub fn step(&mut self, sink: &mut dyn Sink) {
        self.step_without(None, sink);
    }

    /// The process in slot `left_out` is not tended.
    fn step_without(&mut self, left_out: Option<usize>, sink: &mut dyn Sink) {
        let exited = self.exited();
        if !exited.is_empty() {
            let watches: Vec<_> = exited
                .iter()
                .filter_map(|pid| Some((self.by_slot[self.slots[pid]].as_ref()?.watch, *pid)))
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
        let needs_tending = |member: &&Member| {
            member.due <= now + IDLE_PAUSE / 2
                || member.records_tended != member.watched.translator.records
        };
        let slots: Vec<usize> = self
            .members()
            .filter(needs_tending)
            .map(|member| member.watched.slot() as usize)
            .filter(|&slot| Some(slot) != left_out)
            .collect();
        for slot in slots {
            self.tend_or_fail(slot, sink);
        }
        if self.members().all(|member| member.watched.tiers & tier::LOCKS == 0) {
            // Only attaching can fail.
            let _ = self.kernel.watch_futexes(false);
        }
    }

    fn exited(&self) -> Vec<u32> {
        let mut descriptors: Vec<PollFd> = self
            .members()
            .map(|member| PollFd::new(&member.watched.process.pidfd, PollFlags::IN))
            .collect();
        if rustix::event::poll(&mut descriptors, Some(&Timespec::default())).unwrap_or(0) == 0 {
            return Vec::new();
        }
        let ended = self
            .members()
            .zip(&descriptors)
            .filter(|(_, descriptor)| !descriptor.revents().is_empty());
        ended.map(|(member, _)| member.watched.translator.pid).collect()
    }

    fn drain(&mut self, limit: usize, sink: &mut dyn Sink) {
        self.has_backlog = false;
        for _ in 0..limit {
            let Some(bytes) = self.ring.next() else { return };
            if let Some(record) = Record::new(&bytes)
                && let Some(Some(member)) = self.by_slot.get_mut(usize::from(record.head.watch))
                && let Some(watch) = self.watches.get_mut(&member.watch)
            {
                member.watched.translator.translate(
                    &record,
                    &mut Output { watch: member.watch, catalog: &mut watch.catalog, sink },
                );
            }
        }
        self.has_backlog = true;
    }
}
