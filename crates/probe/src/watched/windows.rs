//! Meters what a process's probes cost, and turns them on and off as its budget says.

use std::time::{Duration, Instant};

use contract_common::tier;
use contractmon_core::budget::{Governor, Usage};

use super::{Meter, RETRY, Surroundings, WatchedProcess};
use crate::{Notice, ProbeError, kernel::Kernel, plan::Note};

impl WatchedProcess {
    /// Settles the account for the time since the last call. `is_drained` says that the ring has
    /// no record left from before now.
    pub(crate) fn account(&mut self, is_drained: bool, around: &mut Surroundings) -> Usage {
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
        let has_left =
            self.tiers == 0 && self.translator.is_suspended() && self.process.is_exiting();
        if !self.is_announced || self.available() == 0 || has_left {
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

    /// The trap is the cost, so the probes really come out.
    pub(super) fn turn_off(&mut self, tiers: u8, kernel: &mut Kernel) -> Result<(), ProbeError> {
        if self.tiers & tiers != 0 {
            self.tiers &= !tiers;
            kernel.set_window(self.slot, self.tiers, self.translator.is_traced)?;
        }
        for tier in [tier::LOCKS, tier::CALLS].into_iter().filter(|tier| tiers & tier != 0) {
            self.probes.detach(tier, &self.translator);
        }
        Ok(())
    }

    pub(super) fn switch_tiers(&mut self, around: &mut Surroundings) -> Result<(), ProbeError> {
        let wanted = self.governor.as_ref().map_or(tier::ALL, Governor::tiers) & self.available();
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
        self.refuse_shadow_stacks()?;
        let placed = if around.kernel.is_quick(self.scope) || self.governor.is_none() {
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
        self.open_window(placed, around)
    }

    /// Probes that go in singly take seconds to come out, so there can be no windows. A hot one is
    /// noticed while it is the last in, and so can be the first out. Returns the tiers that fit.
    fn attach_while_cool(&mut self, mut wanted: u8, kernel: &mut Kernel) -> Result<u8, ProbeError> {
        let credit = self.governor.as_ref().map_or(f64::INFINITY, Governor::credit);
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

    /// The probes of `tiers` are in place.
    fn open_window(&mut self, tiers: u8, around: &mut Surroundings) -> Result<(), ProbeError> {
        if tiers & tier::LOCKS != 0 {
            around.kernel.watch_futexes(true)?;
        }
        self.meter.switched = Instant::now();
        if !self.is_announced {
            // The account opens with the first window.
            self.meter.time = self.meter.switched;
        }
        self.tiers = tiers;
        let window = around.kernel.set_window(self.slot, tiers, self.translator.is_traced)?;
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
            && let Some(governor) = &mut self.governor
        {
            governor.give_up_locks();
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
