//! Says which of the planned functions each clause needs, and makes probes for a function's cold callers.

use contractmon_core::{
    budget::ClauseNeeds,
    contract::{Clause, Contracts, FunctionId, Rule},
};
use contractmon_elf::{Module, code::step_of, slide::Landing};

use super::{
    Plan, Probe,
    callee::entry_at_call,
    callers::{Branch, MAX_CALLERS},
};

/// What the budget has to know of a plan. Functions are indices into [`Plan::callees`].
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Demands {
    /// One for each clause that can be violated here.
    pub clauses: Vec<ClauseNeeds>,
    /// The functions of `sync` and `lock` clauses, which go on and off with the lock probes.
    pub with_locks: Vec<usize>,
}

impl Plan {
    /// `is_planned` says which clauses of `contracts` the plan was made for.
    pub(super) fn note_demands(
        &mut self,
        contracts: &Contracts,
        is_planned: impl Fn(&Clause) -> bool,
    ) {
        let mut by_function = vec![Vec::new(); contracts.functions.len()];
        for (index, callee) in self.callees.iter().enumerate() {
            callee.definition.functions.iter().for_each(|&id| by_function[id].push(index));
        }
        let callees_of = |functions: &[FunctionId], more: &[usize]| {
            let named = functions.iter().flat_map(|&id| &by_function[id]);
            let mut callees: Vec<usize> = named.chain(more).copied().collect();
            callees.sort_unstable();
            callees.dedup();
            callees
        };
        let tasks =
            Vec::from_iter((0..self.callees.len()).filter(|&at| self.callees[at].runs_tasks));
        let mut demands = Demands::default();
        let mut synchronising = Vec::new();
        for (index, clause) in contracts.clauses.iter().enumerate() {
            if !is_planned(clause) || !clause.applies(|id| !by_function[id].is_empty()) {
                continue;
            }
            if let Rule::Sync { .. } | Rule::Lock { .. } = clause.rule {
                synchronising.extend(clause.calls().iter().map(|call| call.function));
            } else if clause.rule.can_be_violated() {
                let needs = contracts.needs_of(clause);
                let whole = callees_of(&needs.indivisible, &tasks);
                let functions = callees_of(&needs.functions, &tasks);
                // A guard's lock may be found relative to the probe, which must then be in the callee's file.
                let is_divisible =
                    |callee: &usize| !whole.contains(callee) && self.memory.callees.is_empty();
                demands.clauses.push(ClauseNeeds {
                    clause: index,
                    openers: callees_of(&needs.openers, &[]),
                    divisible: functions.iter().copied().filter(is_divisible).collect(),
                    functions,
                });
            }
        }
        demands.with_locks = callees_of(&synchronising, &[]);
        self.demands = demands;
    }

    /// The return addresses, in the process, of the direct calls of a callee.
    pub fn call_sites(&self, modules: &[Module], callee: usize) -> Vec<u64> {
        self.callees[callee].calls.iter().map(|call| return_address(call, modules)).collect()
    }

    /// Probes that see the calls at each of these [sites](Self::call_sites) begin and end, and no other
    /// call. A site that cannot have both is left out. The second list has the sites that are not.
    pub fn cold_site_probes(
        &self,
        modules: &[Module],
        callee: usize,
        sites: &[u64],
    ) -> (Vec<Probe>, Vec<u64>) {
        let own = &self.callees[callee];
        let (mut entries, mut exits, mut probed) = (Vec::new(), Vec::new(), Vec::new());
        let wanted = own.calls.iter().filter(|call| sites.contains(&return_address(call, modules)));
        for call in wanted.take(MAX_CALLERS) {
            let outline = call.outline();
            if let Some(step) = step_of(&call.instruction)
                && let Some(exit) =
                    self.return_site_probe(modules, callee, call.module, outline.next)
            {
                let landing = Landing::unmoved(outline.address, step);
                entries.push(entry_at_call(callee, &own.arguments, call.module, &landing));
                exits.push(exit);
                probed.push(return_address(call, modules));
            }
        }
        // Of probes on one instruction the last attached fires first, and an exit may have slid to the next call.
        let probes = entries.into_iter().chain(exits);
        (probes.map(|probe| Probe { is_at_cold_site: true, ..probe }).collect(), probed)
    }
}

fn return_address(call: &Branch, modules: &[Module]) -> u64 {
    call.outline().next.wrapping_add(modules[call.module].bias)
}
