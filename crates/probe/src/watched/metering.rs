//! Meters what a process's probes cost, and for how long each clause is watched.

use std::time::Instant;

use contract_common::{Counters, tier};
use contractmon_core::{
    budget::{ClauseNeeds, Costs, Ledger, Usage},
    trace::Sight,
};

use super::{Surroundings, WatchedProcess, running::RunningTime};
use crate::{Notice, plan::Plan};

/// Readings as of the last accounting.
pub(super) struct Meter {
    pub(super) time: Instant,
    /// When contract probes, and when lock probes, last went on. They do not cover the time before.
    pub(super) switched: [Instant; 2],
    pub(super) running: RunningTime,
    pub(super) counters: Counters,
    /// For each clause of the plan's demands: how much of it is seen, and since when.
    pub(super) sights: Vec<(Sight, Instant)>,
}

impl WatchedProcess {
    /// Settles the account for the time since the last call. `is_drained` says that the ring has
    /// no record left from before now.
    pub(crate) fn account(&mut self, is_drained: bool, around: &mut Surroundings) -> Usage {
        let (now, counters) = (Instant::now(), around.kernel.counters(self.slot));
        let since = std::mem::replace(&mut self.meter.time, now);
        let before = std::mem::replace(&mut self.meter.counters, counters);
        if is_drained && !self.translator.is_holding() {
            self.translator.note_losses(counters.losses, &mut around.output);
            self.translator.expire_inherited_calls(&mut around.output);
        }
        let elapsed = (now - since).as_secs_f64();
        let running = self.meter.running.advance(&self.process, elapsed);
        let mut costs = self.translator.take_costs();
        let [idle, lost] = [counters.idle_hits - before.idle_hits, counters.losses - before.losses];
        if idle + lost > 0 {
            // With contract probes on, idle hits are on lock probes.
            let on_locks = if self.tiers == 0 { 0 } else { idle };
            let each = self.translator.mean_cost();
            costs.locks += on_locks as f64 * each;
            costs.unexplained += (idle + lost - on_locks) as f64 * each;
        }
        let has_left =
            self.tiers == 0 && self.translator.is_suspended() && self.process.is_exiting();
        let Some(plan) =
            self.plan.clone().filter(|_| self.is_announced && self.available() != 0 && !has_left)
        else {
            return Usage::default();
        };
        let for_how_long = |start: Instant| (now - since.max(start)).as_secs_f64();
        let [calls, locks] = [0, 1].map(|at| match self.tiers & [tier::CALLS, tier::LOCKS][at] {
            0 => 0.0,
            _ => for_how_long(self.meter.switched[at]),
        });
        let watched =
            self.meter.sights.iter().map(|&(sight, start)| (sight, calls.min(for_how_long(start))));
        let watched: Vec<(Sight, f64)> = watched.collect();
        let whole =
            watched.iter().map(|&(sight, time)| if sight == Sight::Whole { time } else { 0.0 });
        let on_calls = costs.whole.iter().chain(&costs.cold_sites).sum::<f64>() + costs.unexplained;
        let usage = Usage {
            elapsed,
            running,
            spent: [on_calls, costs.locks],
            covered: [whole.fold(calls, f64::min), locks],
        };
        around.ledgers.recent.fade(elapsed);
        for ledger in [&mut around.ledgers.recent, &mut around.ledgers.overall] {
            self.book(ledger, &plan, &usage, &watched, &costs);
        }
        if let Some(allocation) = &mut self.allocation {
            let regime = allocation.regime();
            allocation.account(running, &costs);
            let now = allocation.regime();
            if now != regime && around.kernel.is_quick(self.scope) {
                self.notice(Notice::Regime(now), around);
            }
            self.note_sights();
        }
        usage
    }

    /// The functions that the clause at this place in the plan's demands needs now.
    fn needed<'a>(&self, index: usize, needs: &'a ClauseNeeds) -> &'a [usize] {
        match self.allocation.as_ref().is_some_and(|allocation| allocation.is_dormant(index)) {
            true => &needs.openers,
            false => &needs.functions,
        }
    }

    /// Call it when the selection has changed, or what the clauses need may have.
    pub(super) fn note_sights(&mut self) {
        let Some(plan) = &self.plan else { return };
        let now = Instant::now();
        self.meter.sights.resize(plan.demands.clauses.len(), (Sight::Nothing, now));
        for (index, needs) in plan.demands.clauses.iter().enumerate() {
            let sight_of = |&callee: &usize| self.selection.functions.get(callee).copied();
            let sight = self.needed(index, needs).iter().map(sight_of).min().flatten();
            let sight = sight.unwrap_or(Sight::Nothing);
            if self.meter.sights[index].0 != sight {
                self.meter.sights[index] = (sight, now);
            }
        }
    }

    fn book(
        &self,
        ledger: &mut Ledger,
        plan: &Plan,
        usage: &Usage,
        watched: &[(Sight, f64)],
        costs: &Costs,
    ) {
        ledger.add_running(usage.running);
        ledger.add_function(Ledger::LOCKS, costs.locks);
        let clauses = &plan.demands.clauses;
        let mut spent = vec![0.0; clauses.len()];
        let totals = costs.whole.iter().zip(&costs.cold_sites).map(|(whole, cold)| whole + cold);
        for ((index, callee), total) in
            plan.callees.iter().enumerate().zip(totals).filter(|(_, total)| *total > 0.0)
        {
            ledger.add_function(&callee.definition.name, total);
            let uses = |&at: &usize| self.needed(at, &clauses[at]).contains(&index);
            let users: Vec<usize> = (0..clauses.len()).filter(uses).collect();
            users.iter().for_each(|&user| spent[user] += total / users.len() as f64);
        }
        for ((needs, &(sight, time)), spent) in clauses.iter().zip(watched).zip(spent) {
            ledger.add_clause(needs.clause, usage.elapsed, sight, time, spent);
        }
    }
}
