//! Turns whole tiers of a process's probes on and off, and opens its windows.

use std::time::{Duration, Instant};

use contract_common::tier;
use contractmon_core::budget::{Allocation, Selection};

use super::{RETRY, Surroundings, WatchedProcess};
use crate::{Notice, ProbeError, kernel::Kernel, plan::Note};

impl WatchedProcess {
    /// Tells the budget what the plan's clauses need, unless it knows.
    pub(super) fn offer_plan(&mut self, kernel: &Kernel) {
        let is_coarse = !kernel.is_quick(self.scope);
        if let (Some(allocation), Some(plan)) = (&mut self.allocation, &self.plan)
            && self.is_offered_coarsely.replace(is_coarse) != Some(is_coarse)
        {
            let with_locks = plan.predicts.then(|| plan.demands.with_locks.clone());
            allocation.offer(plan.callees.len(), &plan.demands.clauses, with_locks, is_coarse);
            self.callers.clear();
        }
    }

    /// The tiers that should be on, where they can only go on and off whole.
    pub(super) fn wanted_tiers(&self) -> u8 {
        let affordable = match &self.allocation {
            Some(allocation) if !allocation.are_all_clauses_on() => 0,
            Some(allocation) if !allocation.selection().locks => tier::CALLS,
            _ => tier::ALL,
        };
        affordable & self.available()
    }

    pub(super) fn retry_soon(&mut self) {
        self.refresh_at.get_or_insert_with(|| Instant::now() + RETRY);
    }

    /// Records stop, and the next window will begin with a gap. The probes stay in.
    pub(super) fn close_window(&mut self, kernel: &mut Kernel) -> Result<(), ProbeError> {
        self.tiers = 0;
        kernel.set_window(self.slot, 0, self.translator.is_traced).map(drop)
    }

    /// The trap is the cost, so the probes really come out.
    pub(super) fn turn_off(&mut self, tiers: u8, kernel: &mut Kernel) -> Result<(), ProbeError> {
        if self.tiers & tiers != 0 {
            self.tiers &= !tiers;
            self.window = kernel.set_window(self.slot, self.tiers, self.translator.is_traced)?;
        }
        for tier in [tier::LOCKS, tier::CALLS].into_iter().filter(|tier| tiers & tier != 0) {
            self.probes.detach(tier, &self.translator);
        }
        Ok(())
    }

    pub(super) fn switch_tiers(&mut self, around: &mut Surroundings) -> Result<(), ProbeError> {
        self.offer_plan(around.kernel);
        if self.is_offered_coarsely == Some(false) && self.available() != 0 {
            return if self.process.has_exited() { Ok(()) } else { self.follow_selection(around) };
        }
        let wanted = self.wanted_tiers();
        if wanted == self.tiers && (wanted == 0 || !self.translator.is_suspended())
            || self.process.has_exited()
        {
            return Ok(());
        }
        self.turn_off(self.tiers & !wanted, around.kernel)?;
        if !self.probes.is_ready(wanted & !self.tiers) {
            self.retry_soon();
            return Ok(());
        }
        self.refuse_shadow_stacks()?;
        self.probes.choose(&[], &[], around.kernel);
        let placed = if self.allocation.is_none() {
            for tier in [tier::CALLS, tier::LOCKS].into_iter().filter(|tier| wanted & tier != 0) {
                self.probes.attach(tier, self.scope, around.kernel, |_| true)?;
            }
            wanted
        } else {
            let fitting = self.attach_while_cool(wanted, around.kernel)?;
            self.settle_without_windows(fitting, around)?;
            fitting
        };
        if placed == 0 || placed == self.tiers && !self.translator.is_suspended() {
            return Ok(());
        }
        if !self.confirm_probes(around)? {
            return self.turn_off(tier::ALL, around.kernel);
        }
        self.open_window(self.whole_selection(placed == tier::ALL), around)
    }

    /// Probes that go in singly take seconds to come out, so there can be no windows. A hot one is
    /// noticed while it is the last in, and so can be the first out. Returns the tiers that fit.
    fn attach_while_cool(&mut self, mut wanted: u8, kernel: &mut Kernel) -> Result<u8, ProbeError> {
        let credit = self.allocation.as_ref().map_or(f64::INFINITY, Allocation::credit);
        let allowed_hits = credit / self.translator.mean_cost();
        let (slot, first) = (self.slot, kernel.counters(self.slot).idle_hits);
        let is_cool = |kernel: &Kernel| {
            std::thread::sleep(Duration::from_millis(2));
            ((kernel.counters(slot).idle_hits - first) as f64) < allowed_hits
        };
        for tier in [tier::CALLS, tier::LOCKS] {
            if wanted & tier != 0 && !self.probes.attach(tier, self.scope, kernel, is_cool)? {
                wanted &= tier - 1;
                self.turn_off(!wanted, kernel)?;
            }
        }
        Ok(wanted)
    }

    /// The probes of `selection` are in place.
    pub(super) fn open_window(
        &mut self,
        selection: Selection,
        around: &mut Surroundings,
    ) -> Result<(), ProbeError> {
        let tiers = if selection.locks { tier::ALL } else { tier::CALLS };
        if selection.locks {
            around.kernel.watch_futexes(true)?;
        }
        let (now, had) =
            (Instant::now(), if self.translator.is_suspended() { 0 } else { self.tiers });
        for (switched, tier) in self.meter.switched.iter_mut().zip([tier::CALLS, tier::LOCKS]) {
            if had & tier == 0 {
                *switched = now;
            }
        }
        if !self.is_announced {
            // The account opens with the first window.
            (self.meter.time, self.meter.sights) = (now, Vec::new());
        }
        let callees = self.plan.iter().flat_map(|plan| &plan.callees);
        let mut sights = callees.zip(self.selection.functions.iter().zip(&selection.functions));
        // What each thread runs has to be learnt afresh, and that takes a gap.
        let keeps_tasks = sights.all(|(callee, (old, new))| !callee.runs_tasks || old == new);
        let follows = (had != 0 && keeps_tasks).then_some(self.window);
        let window = around.kernel.set_window(self.slot, tiers, self.translator.is_traced)?;
        self.translator.announce(window, follows, selection.clone());
        (self.tiers, self.window, self.selection) = (tiers, window, selection);
        self.note_sights();
        if !self.is_announced {
            self.meter.sights.iter_mut().for_each(|(_, since)| *since = now);
        }
        let is_first =
            !std::mem::replace(&mut self.has_history, true) & !std::mem::take(&mut self.was_paused);
        self.translator.resume(
            window,
            is_first && self.translator.is_traced && self.process.threads().len() == 1,
        );
        if !std::mem::replace(&mut self.is_announced, true) {
            self.note_clauses(self.available() == tier::ALL, around);
            let program = self
                .modules
                .first()
                .map(|program| program.binary.file_name().to_owned())
                .unwrap_or_default();
            self.notice(
                Notice::Attached {
                    program,
                    probes: self.probes.attached(),
                    predicts: tiers == tier::ALL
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
        const WHY: &str = "without multi links (Linux 6.6.35+, and a live main thread) probes come off too slowly for windows";
        if fitting == 0 {
            let reason = format!(
                "its contract probes do not fit the budget of {}, and {WHY}; raise the budget or turn it off",
                around.spec.budget
            );
            return Err(ProbeError::Refused { pid: self.translator.pid, reason });
        }
        if fitting != self.available()
            && let Some(allocation) = &mut self.allocation
        {
            allocation.give_up_locks();
            self.note_clauses(false, around);
            let note = Note::Warning(format!(
                "lock probes do not fit the budget, and {WHY}, so only observed violations are reported"
            ));
            if around.plans.noted.insert(note.clone()) {
                self.notice(Notice::Note(note), around);
            }
        }
        Ok(())
    }
}
