//! One watched process: keeps its probes true to its code, and within its budget.

use std::{
    collections::HashSet,
    sync::Arc,
    time::{Duration, Instant},
};

use contract_common::{Counters, tier};

use super::{
    Notice, ProbeError, WatchSpec,
    budget::{Governor, Usage},
    host,
    kernel::Kernel,
    links::{Closing, Scope},
    probes::{ALWAYS, Probes},
    process::{Binaries, Layout, Process},
    translate::{Output, Translator},
};
use crate::{
    binary::{
        Module,
        plan::{Conditions, Note, Plan, loader_probes},
        runtime,
    },
    trace::Event,
};

/// A library that is not mapped by now is not coming, whatever name it was asked for by.
const LOADING_PATIENCE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(5);
const SWEEP_PAUSE: Duration = Duration::from_millis(250);
const MAX_LEARNT_SITES: usize = 256;

/// What a process shares with the others of its watch.
pub(super) struct Surroundings<'a> {
    pub(super) kernel: &'a mut Kernel,
    pub(super) binaries: &'a mut Binaries,
    pub(super) spec: &'a WatchSpec,
    pub(super) plans: &'a mut Plans,
    pub(super) output: Output<'a>,
}

/// The watch's last plan, which fits a forked or restarted process as it is.
#[derive(Default)]
pub(super) struct Plans {
    last: Option<(Vec<Module>, Conditions, Arc<Plan>)>,
    noted: HashSet<Note>,
}

pub(super) struct Target {
    pub(super) process: Process,
    pub(super) translator: Translator,
    slot: u32,
    scope: Scope,
    modules: Vec<Module>,
    plan: Option<Arc<Plan>>,
    probes: Probes,
    governor: Option<Governor>,
    /// The tiers that are on.
    pub(super) tiers: u8,
    is_announced: bool,
    /// The current program has had a window.
    has_history: bool,
    loading_since: Option<Instant>,
    refresh_at: Option<Instant>,
    sweep_at: Option<Instant>,
    learnt: HashSet<(usize, u64)>,
    meter: Meter,
}

/// Readings as of the last accounting.
struct Meter {
    time: Instant,
    /// When tiers last went on. They do not cover the time before.
    switched: Instant,
    cpu_seconds: Option<f64>,
    counters: Counters,
}

fn same_files(a: &[Module], b: &[Module]) -> bool {
    a.len() == b.len() && a.iter().zip(b).all(|(a, b)| Arc::ptr_eq(&a.binary, &b.binary))
}

impl Target {
    pub(super) fn new(
        process: Process,
        kernel: &mut Kernel,
        spec: &WatchSpec,
        costs: super::Costs,
    ) -> Result<Self, ProbeError> {
        let pid = process.pid;
        let slot = kernel.admit(pid.get())?;
        let counters = kernel.counters(slot);
        Ok(Self {
            translator: Translator::new(pid.get(), counters.losses, costs),
            slot,
            scope: Scope { pid, anchor: pid },
            modules: Vec::new(),
            plan: None,
            probes: Probes::default(),
            governor: spec.budget.share().map(|share| Governor::new(share, fastrand::Rng::new())),
            tiers: 0,
            is_announced: false,
            has_history: false,
            loading_since: None,
            refresh_at: Some(Instant::now()),
            sweep_at: None,
            learnt: HashSet::new(),
            meter: Meter {
                time: Instant::now(),
                switched: Instant::now(),
                cpu_seconds: process.cpu_seconds(),
                counters,
            },
            process,
        })
    }

    pub(super) fn slot(&self) -> u32 {
        self.slot
    }

    pub(super) fn has_plan(&self) -> bool {
        self.plan.is_some()
    }

    pub(super) fn probe_count(&self) -> usize {
        self.probes.attached()
    }

    fn notice(&self, notice: Notice, around: &mut Surroundings) {
        around.output.sink.notice(around.output.watch, self.translator.pid, notice);
    }

    /// How long it can be left alone.
    pub(super) fn patience(&self, now: Instant) -> Duration {
        let by_budget = self.governor.as_ref().filter(|_| self.available() != 0).map(|governor| {
            if governor.tiers() == self.tiers {
                Duration::from_secs_f64(governor.patience().clamp(0.0, 60.0))
            } else {
                RETRY
            }
        });
        let timers = [self.refresh_at, self.sweep_at]
            .into_iter()
            .flatten()
            .map(|at| at.saturating_duration_since(now));
        timers.chain(by_budget).min().unwrap_or(Duration::MAX)
    }

    fn available(&self) -> u8 {
        match &self.plan {
            Some(plan) if plan.predicts => tier::ALL,
            Some(plan) if !plan.probes.is_empty() => tier::CALLS,
            _ => 0,
        }
    }

    /// Settles the account for the time since the last call. `is_drained` says that the ring has
    /// no record left from before now.
    pub(super) fn account(&mut self, is_drained: bool, around: &mut Surroundings) -> Usage {
        let now = Meter {
            time: Instant::now(),
            switched: self.meter.switched,
            cpu_seconds: self.process.cpu_seconds(),
            counters: around.kernel.counters(self.slot),
        };
        let before = std::mem::replace(&mut self.meter, now);
        let Meter { time, switched, cpu_seconds, counters } = self.meter;
        if is_drained {
            self.translator.note_losses(counters.losses, &mut around.output);
            self.translator.expire_inherited_calls(&mut around.output);
        }
        let elapsed = (time - before.time).as_secs_f64();
        let mut spent = std::mem::take(&mut self.translator.spent);
        let unrecorded = counters.idle_hits - before.counters.idle_hits + counters.losses
            - before.counters.losses;
        if unrecorded > 0 {
            // With contract probes on, idle hits are on lock probes.
            spent[usize::from(self.tiers != 0)] += unrecorded as f64 * self.translator.mean_cost();
        }
        let cpu = cpu_seconds.zip(before.cpu_seconds).map_or(0.0, |(now, before)| now - before);
        let covered = [tier::CALLS, tier::LOCKS].map(|tier| {
            if self.tiers & tier != 0 {
                (time - before.time.max(switched)).as_secs_f64()
            } else {
                0.0
            }
        });
        let usage = Usage { elapsed, running: elapsed.max(cpu), spent, covered };
        if !self.is_announced || self.available() == 0 {
            return Usage::default();
        }
        if let Some(governor) = &mut self.governor {
            let regime = governor.regime;
            governor.account(&usage);
            if governor.regime != regime && around.kernel.is_quick(self.scope) {
                let regime = governor.regime;
                self.notice(Notice::Regime(regime), around);
            }
        }
        usage
    }

    /// Does what the records, the timers and the budget ask for.
    pub(super) fn tend(&mut self, around: &mut Surroundings) -> Result<(), ProbeError> {
        let now = Instant::now();
        let is_due = |at: &mut Option<Instant>| at.take_if(|at| *at <= now).is_some();
        if std::mem::take(&mut self.translator.requests.has_execed) {
            self.forget_program(around)?;
        }
        if is_due(&mut self.refresh_at) | std::mem::take(&mut self.translator.requests.refresh) {
            self.refresh(around)?;
        }
        self.learn_return_sites(around)?;
        if self.refresh_at.is_none() || !self.translator.is_suspended() {
            self.switch_tiers(around)?;
        } else {
            self.turn_off(tier::ALL, around.kernel)?;
        }
        if is_due(&mut self.sweep_at) {
            self.probes.sweep_children(self.scope, around.kernel)?;
        }
        Ok(())
    }

    pub(super) fn note_unwatched_child(&mut self) {
        self.sweep_at.get_or_insert_with(|| Instant::now() + SWEEP_PAUSE);
    }

    fn forget_program(&mut self, around: &mut Surroundings) -> Result<(), ProbeError> {
        self.turn_off(tier::ALL, around.kernel)?;
        for tier in [ALWAYS, tier::CALLS, tier::LOCKS] {
            self.probes.replace(tier, &[], &[], around.kernel, &mut self.translator)?;
        }
        around.output.event(self.translator.pid, Event::ProcessEnd);
        (self.plan, self.loading_since, self.translator.requests.has_started) = (None, None, false);
        self.modules.clear();
        self.has_history = false;
        Ok(())
    }

    fn refresh(&mut self, around: &mut Surroundings) -> Result<(), ProbeError> {
        let pid = self.translator.pid;
        let Some(mut layout) =
            self.process.layout(around.binaries, &around.spec.debug_directories)?
        else {
            self.refresh_at = Some(Instant::now() + RETRY);
            return Ok(());
        };
        // Known modules keep their order, so that an unchanged plan looks unchanged.
        let rank = |module: &Module| {
            self.modules.iter().position(|known| Arc::ptr_eq(&known.binary, &module.binary))
        };
        if let Some(libraries) = layout.modules.get_mut(1..) {
            libraries.sort_by_key(|module| rank(module).unwrap_or(usize::MAX));
        }
        if layout.scope != self.scope {
            self.turn_off(tier::ALL, around.kernel)?;
            self.probes.detach(ALWAYS, &self.translator);
            self.is_announced = false;
            (self.scope, self.translator.anchor) = (layout.scope, layout.scope.anchor.get());
        }
        let is_unchanged = same_files(&layout.modules, &self.modules)
            && layout.modules.iter().zip(&self.modules).all(|(new, old)| new.bias == old.bias);
        if let Some(reason) = (!is_unchanged).then(|| runtime::refusal(&layout.modules)).flatten() {
            return Err(ProbeError::Refused { pid, reason });
        }
        let is_loading = runtime::is_loading(&layout.modules)
            && !std::mem::take(&mut self.translator.requests.has_started)
            && self.loading_since.get_or_insert_with(Instant::now).elapsed() < LOADING_PATIENCE;
        if is_loading {
            // A traced process stops when it has loaded more.
            self.refresh_at = (!self.translator.is_traced).then(|| Instant::now() + 4 * RETRY);
        } else if !is_unchanged {
            self.loading_since = None;
            self.adopt(&layout, around)?;
        }
        let hooks = loader_probes(&layout.modules);
        if !self.probes.has(ALWAYS, &hooks, &layout.modules) {
            self.probes.replace(
                ALWAYS,
                &hooks,
                &layout.modules,
                around.kernel,
                &mut self.translator,
            )?;
            self.probes.attach(ALWAYS, self.scope, around.kernel, |_| true)?;
            // The loader may have done more before the probes were in.
            return self.refresh(around);
        }
        self.probes.attach(ALWAYS, self.scope, around.kernel, |_| true).map(drop)
    }

    fn adopt(&mut self, layout: &Layout, around: &mut Surroundings) -> Result<(), ProbeError> {
        let conditions = Conditions {
            evidence: around.spec.evidence,
            no_uretprobes: host::uretprobe_hazard(host::kernel_version(), layout.has_seccomp),
            has_generated_code: layout.has_generated_code,
            is_thrifty: self.governor.is_some(),
            is_sparing: !around.kernel.is_quick(self.scope),
        };
        let plan = match &around.plans.last {
            Some((modules, same, plan))
                if same_files(modules, &layout.modules) && *same == conditions =>
            {
                plan.clone()
            }
            _ => Arc::new(Plan::new(&around.spec.contracts, &layout.modules, &conditions)?),
        };
        match &plan.unresolved {
            Some(names)
                if names.awaits_library || around.spec.follows_children && names.may_come_later =>
            {
                self.notice(Notice::Waiting(names.clone()), around)
            }
            Some(names) => return Err(names.clone().into()),
            None => self.notice(Notice::Resolved, around),
        }
        if !plan.probes.is_empty() {
            around.plans.last = Some((layout.modules.clone(), conditions, plan.clone()));
            for note in &plan.notes {
                if around.plans.noted.insert(note.clone()) {
                    self.notice(Notice::Note(note.clone()), around);
                }
            }
        }
        if ![tier::CALLS, tier::LOCKS]
            .iter()
            .all(|&tier| self.probes.has(tier, &plan.probes, &layout.modules))
        {
            self.turn_off(tier::ALL, around.kernel)?;
            self.translator.suspend();
            for tier in [tier::CALLS, tier::LOCKS] {
                self.probes.replace(
                    tier,
                    &plan.probes,
                    &layout.modules,
                    around.kernel,
                    &mut self.translator,
                )?;
            }
            self.is_announced = false;
            self.learnt.clear();
            self.translator.requests.return_sites.clear();
        }
        self.translator.set_plan(&plan, &layout.modules, &mut around.output);

        (self.modules, self.plan) = (layout.modules.clone(), Some(plan));
        let available = self.available();
        self.governor.iter_mut().for_each(|governor| governor.offer(available));
        Ok(())
    }

    fn learn_return_sites(&mut self, around: &mut Surroundings) -> Result<(), ProbeError> {
        for (callee, address) in std::mem::take(&mut self.translator.requests.return_sites) {
            if self.learnt.len() < MAX_LEARNT_SITES
                && self.learnt.insert((callee, address))
                && let Some((module, own)) = Module::find(&self.modules, address)
                && let Some(probe) = self
                    .plan
                    .as_ref()
                    .and_then(|plan| plan.return_site_probe(&self.modules, callee, module, own))
                && !self.probes.has_role(&probe)
            {
                self.probes.add(probe, &self.modules, around.kernel, &mut self.translator)?;
                if self.tiers & tier::CALLS != 0 {
                    self.probes.attach(tier::CALLS, self.scope, around.kernel, |_| true)?;
                }
            }
        }
        Ok(())
    }

    /// The trap is the cost, so the probes really come out.
    fn turn_off(&mut self, tiers: u8, kernel: &mut Kernel) -> Result<(), ProbeError> {
        if self.tiers & tiers != 0 {
            self.tiers &= !tiers;
            kernel.set_window(self.slot, self.tiers, self.translator.is_traced)?;
        }
        for tier in [tier::LOCKS, tier::CALLS].into_iter().filter(|tier| tiers & tier != 0) {
            self.probes.detach(tier, &self.translator);
        }
        Ok(())
    }

    fn switch_tiers(&mut self, around: &mut Surroundings) -> Result<(), ProbeError> {
        let mut wanted =
            self.governor.as_ref().map_or(tier::ALL, Governor::tiers) & self.available();
        if wanted == self.tiers && (wanted == 0 || !self.translator.is_suspended())
            || self.process.has_exited()
        {
            return Ok(());
        }
        self.turn_off(self.tiers & !wanted, around.kernel)?;
        if !self.probes.is_ready(wanted & !self.tiers) {
            self.refresh_at.get_or_insert_with(|| Instant::now() + RETRY);
            return Ok(());
        }
        // Probes that go in singly take seconds to come out, so there can be no windows. A hot one
        // is noticed while it is the last in, and so can be the first out.
        let allowance =
            self.governor.as_ref().map(|governor| governor.credit() / self.translator.mean_cost());
        let (slot, first) = (self.slot, around.kernel.counters(self.slot).idle_hits);
        let is_cool = |kernel: &Kernel| {
            allowance.is_none_or(|hits| {
                std::thread::sleep(Duration::from_millis(2));
                ((kernel.counters(slot).idle_hits - first) as f64) < hits
            })
        };
        for tier in [tier::CALLS, tier::LOCKS] {
            if wanted & tier != 0
                && !self.probes.attach(tier, self.scope, around.kernel, is_cool)?
            {
                wanted &= tier - 1;
                self.turn_off(!wanted, around.kernel)?;
            }
        }
        if self.governor.is_some() && !around.kernel.is_quick(self.scope) {
            self.settle_without_windows(wanted, around)?;
        }
        if wanted == 0 || wanted == self.tiers && !self.translator.is_suspended() {
            return Ok(());
        }
        if wanted & tier::LOCKS != 0 {
            around.kernel.watch_futexes(true)?;
        }
        self.meter.switched = Instant::now();
        if !self.is_announced {
            // The account opens with the first window.
            self.meter.time = self.meter.switched;
        }
        self.tiers = wanted;
        let window = around.kernel.set_window(self.slot, wanted, self.translator.is_traced)?;
        let is_first = !std::mem::replace(&mut self.has_history, true);
        self.translator.resume(
            window,
            is_first && self.translator.is_traced && self.process.threads().len() == 1,
        );
        if !std::mem::replace(&mut self.is_announced, true) {
            let program = self
                .modules
                .first()
                .map(|program| program.binary.file_name().to_owned())
                .unwrap_or_default();
            self.notice(
                Notice::Attached {
                    program,
                    probes: self.probes.attached(),
                    predicts: wanted == tier::ALL
                        || around.kernel.is_quick(self.scope) && self.available() == tier::ALL,
                },
                around,
            );
        }
        Ok(())
    }

    /// Gives up for good the tiers that do not fit.
    fn settle_without_windows(
        &mut self,
        fitting: u8,
        around: &mut Surroundings,
    ) -> Result<(), ProbeError> {
        const WHY: &str = "without multi links (Linux 6.6+, and a live main thread) probes come off too slowly for windows";
        if fitting == 0 {
            let reason = format!(
                "its contract probes do not fit the budget of {}, and {WHY}; raise the budget or turn it off",
                around.spec.budget
            );
            return Err(ProbeError::Refused { pid: self.translator.pid, reason });
        }
        if fitting != self.available()
            && let Some(governor) = &mut self.governor
        {
            governor.give_up_locks();
            let note = Note::Warning(format!(
                "lock probes do not fit the budget, and {WHY}, so only observed violations are reported"
            ));
            if around.plans.noted.insert(note.clone()) {
                self.notice(Notice::Note(note), around);
            }
        }
        Ok(())
    }

    /// The monitor has become the process's tracer.
    pub(super) fn set_traced(
        &mut self,
        is_traced: bool,
        kernel: &mut Kernel,
    ) -> Result<(), ProbeError> {
        if std::mem::replace(&mut self.translator.is_traced, is_traced) != is_traced {
            kernel.set_window(self.slot, self.tiers, is_traced)?;
        }
        Ok(())
    }

    /// Stops its records, so that the ring can be drained of them.
    pub(super) fn silence(&mut self, kernel: &mut Kernel) {
        // If this fails, dismissing the process stops them.
        let _ = kernel.set_window(self.slot, 0, false);
    }

    pub(super) fn remove(&mut self, closing: &mut Closing, around: &mut Surroundings) {
        let threads = if self.process.has_exited() { Vec::new() } else { self.process.threads() };
        self.silence(around.kernel);
        self.probes.remove_all(around.kernel, &self.translator, closing);
        around.kernel.dismiss(self.translator.pid, self.slot, &threads);
        around.output.event(self.translator.pid, Event::ProcessEnd);
    }
}
