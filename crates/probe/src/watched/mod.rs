//! One watched process, from its admission to its removal.

mod code;
mod learning;
mod metering;
mod plans;
mod running;
mod selecting;
mod windows;

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use contract_common::tier;
use contractmon_core::budget::{Allocation, Ledger, Selection};
use contractmon_core::trace::{Event, Unchecked};
use contractmon_elf::Module;

pub(super) use self::plans::Plans;
use self::{code::Awaited, metering::Meter, running::RunningTime};
use super::{
    Notice, ProbeError, WatchSpec,
    kernel::Kernel,
    links::{Closing, Scope},
    probes::Probes,
    process::{Binaries, Process},
    translate::{Output, Translator, UnprobedReturn},
};
use crate::{
    background::Background,
    plan::{Plan, Unresolved},
};

const RETRY: Duration = Duration::from_millis(5);
const SWEEP_PAUSE: Duration = Duration::from_millis(250);

/// What a process shares with the others of its watch.
pub(super) struct Surroundings<'a> {
    pub(super) kernel: &'a mut Kernel,
    pub(super) binaries: &'a mut Binaries,
    pub(super) background: &'a Background,
    pub(super) spec: &'a WatchSpec,
    pub(super) plans: &'a mut Plans,
    pub(super) ledgers: &'a mut Ledgers,
    pub(super) output: Output<'a>,
}

/// Where the watch's budget has gone.
#[derive(Default)]
pub(super) struct Ledgers {
    /// Over about the last minute.
    pub(super) recent: Ledger,
    pub(super) overall: Ledger,
}

/// A process with its plan, its probes and its budget.
pub(super) struct WatchedProcess {
    pub(super) process: Process,
    pub(super) translator: Translator,
    slot: u32,
    scope: Scope,
    modules: Vec<Module>,
    plan: Option<Arc<Plan>>,
    /// What the background has to finish before its plan can be true to its code again.
    awaited: Option<Awaited>,
    /// Its program imports what it takes to start others.
    pub(super) starts_programs: bool,
    probes: Probes,
    /// `None` with the budget off.
    allocation: Option<Allocation>,
    /// Whether the allocation knows that probes come off slowly. `None` until it has the plan.
    is_offered_coarsely: Option<bool>,
    /// The last window that was opened, and what it has.
    window: u32,
    selection: Selection,
    /// By callee.
    callers: HashMap<usize, selecting::Callers>,
    /// The tiers that are on.
    pub(super) tiers: u8,
    is_announced: bool,
    /// The current program has had a window.
    has_history: bool,
    /// It has run unwatched while the monitor was stopped.
    was_paused: bool,
    loading_since: Option<Instant>,
    refresh_at: Option<Instant>,
    sweep_at: Option<Instant>,
    learnt: HashSet<UnprobedReturn>,
    meter: Meter,
}

impl WatchedProcess {
    pub(super) fn new(
        process: Process,
        kernel: &mut Kernel,
        spec: &WatchSpec,
        costs: super::Costs,
    ) -> Result<Self, ProbeError> {
        let pid = process.pid;
        let slot = kernel.admit(pid.get())?;
        let counters = kernel.counters(slot);
        let mut translator = Translator::new(pid.get(), counters.losses, costs);
        if spec.budget.share().is_some() {
            translator.count_sites();
        }
        Ok(Self {
            translator,
            slot,
            scope: Scope { pid, anchor: pid },
            modules: Vec::new(),
            plan: None,
            awaited: None,
            starts_programs: false,
            probes: Probes::default(),
            allocation: spec
                .budget
                .share()
                .map(|share| Allocation::new(share, fastrand::Rng::new())),
            is_offered_coarsely: None,
            window: 0,
            selection: Selection::default(),
            callers: HashMap::new(),
            tiers: 0,
            is_announced: false,
            has_history: false,
            was_paused: false,
            loading_since: None,
            refresh_at: Some(Instant::now()),
            sweep_at: None,
            learnt: HashSet::new(),
            meter: Meter {
                time: Instant::now(),
                switched: [Instant::now(); 2],
                sights: Vec::new(),
                running: RunningTime::new(&process),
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

    /// Whether its files are being read, or a plan for them is being made.
    pub(super) fn is_planning(&self) -> bool {
        self.awaited.is_some()
    }

    pub(super) fn has_probes(&self) -> bool {
        self.available() != 0
    }

    /// Whether the program that it runs now has had a window, or was found to need no probes.
    pub(super) fn has_been_covered(&self) -> bool {
        !self.translator.requests.has_execed
            && (self.has_history || self.has_plan() && !self.has_probes())
    }

    pub(super) fn has_all_names(&self) -> bool {
        self.plan.as_ref().is_some_and(|plan| plan.unresolved.is_none())
    }

    /// Its program lacks `names`, so it gets no probes until it runs another.
    pub(super) fn stand_by(
        &mut self,
        names: Unresolved,
        around: &mut Surroundings,
    ) -> Result<(), ProbeError> {
        self.forget_program(around)?;
        self.notice(Notice::Waiting(names), around);
        Ok(())
    }

    /// Notes which clauses the plan's probes are for, and which of those lack their lock probes.
    fn note_clauses(&self, has_locks: bool, around: &mut Surroundings) {
        let Some(plan) = &self.plan else { return };
        let is_present =
            |id| plan.callees.iter().any(|callee| callee.definition.functions.contains(&id));
        for (index, clause) in around.spec.contracts.clauses.iter().enumerate() {
            let is_whole = clause.place.source.is_pack
                || plan.unresolved.is_none()
                || clause.calls().iter().all(|call| is_present(call.function));
            if !is_whole || !clause.applies(is_present) {
                continue;
            }
            around.plans.watched.insert(index);
            if clause.rule.needs_locks() && !has_locks {
                let (clause, reason) = (Some(clause.name.clone()), Unchecked::LOCKS_OFF.to_owned());
                let unchecked = Unchecked { clause, reason, withholds: false };
                around.output.event(self.translator.pid, Event::Unchecked(Box::new(unchecked)));
            }
        }
    }

    /// Takes out every probe, the loader's too.
    pub(super) fn pause(&mut self, closing: &mut Closing, kernel: &mut Kernel) {
        // If the kernel side cannot be told, the probes still come out below.
        let _ = self.turn_off(tier::ALL, kernel);
        self.probes.detach_all(&self.translator, closing);
    }

    /// It may have loaded code meanwhile, so it is looked at afresh.
    pub(super) fn resume(&mut self) {
        (self.was_paused, self.translator.requests.refresh) = (true, true);
    }

    pub(super) fn probe_count(&self) -> usize {
        self.probes.attached()
    }

    fn notice(&self, notice: Notice, around: &mut Surroundings) {
        around.output.sink.notice(around.output.watch, self.translator.pid, notice);
    }

    /// How long it can be left alone.
    pub(super) fn patience(&self, now: Instant) -> Duration {
        let by_budget =
            self.allocation.as_ref().filter(|_| self.available() != 0).map(|allocation| {
                let is_followed = match self.is_offered_coarsely {
                    Some(false) => self.tiers != 0 && allocation.selection() == self.selection,
                    _ => self.wanted_tiers() == self.tiers,
                };
                if is_followed {
                    Duration::from_secs_f64(allocation.patience().clamp(0.0, 60.0))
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

    /// Does what the records, the timers and the budget ask for.
    pub(super) fn tend(&mut self, around: &mut Surroundings) -> Result<(), ProbeError> {
        let now = Instant::now();
        let is_due = |at: &mut Option<Instant>| at.take_if(|at| *at <= now).is_some();
        if std::mem::take(&mut self.translator.requests.has_execed) {
            self.forget_program(around)?;
        }
        let is_asked = std::mem::take(&mut self.translator.requests.refresh);
        if is_due(&mut self.refresh_at) || is_asked || self.is_planning() {
            self.refresh(around)?;
        }
        if self.is_planning() {
            self.translator.hold_records();
            self.retry_soon();
        } else {
            self.translator.release_records(&mut around.output);
            self.adapt_to_callers(around)?;
        }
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

    /// The monitor has become the process's tracer.
    pub(super) fn set_traced(
        &mut self,
        is_traced: bool,
        kernel: &mut Kernel,
    ) -> Result<(), ProbeError> {
        if std::mem::replace(&mut self.translator.is_traced, is_traced) != is_traced {
            self.window = kernel.set_window(self.slot, self.tiers, is_traced)?;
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
        self.translator.release_records(&mut around.output);
        self.probes.remove_all(around.kernel, &self.translator, closing);
        around.kernel.dismiss(self.translator.pid, self.slot, &threads);
        around.output.event(self.translator.pid, Event::ProcessEnd);
    }
}
