//! The probes that are in a process: what the records of each mean, and what its hits have cost.

use contract_common::{kind, spec_flag, tier};
use contractmon_core::budget;
use contractmon_elf::{Module, code::Step};

use super::Translator;
use crate::{
    plan::{Probe, Role},
    record::Record,
};

/// Copying this much of a stack costs about what one emulated probe does.
const STACK_BYTES_PER_HIT: f64 = 6000.0;

/// A probe that is in the process.
#[derive(Clone)]
pub(super) struct Placed {
    pub(super) role: Role,
    /// Turns the role's addresses into the process's.
    pub(super) bias: u64,
    /// In the process.
    pub(super) address: u64,
    pub(super) is_backstop: bool,
    pub(super) is_at_cold_site: bool,
    /// The frame pointer there is still that of the function's caller.
    pub(super) keeps_frame_pointer: bool,
    pub(super) tier: u8,
    pub(super) seconds: f64,
    pub(super) hits: u64,
}

impl Translator {
    pub(crate) fn place(&mut self, spec_id: u32, probe: &Probe, module: &Module) {
        let seconds = match probe.step {
            _ if probe.on_return => self.costs.uretprobe,
            Step::Emulated => self.costs.emulated,
            Step::SingleStepped => self.costs.single_stepped,
        };
        let keeps_frame_pointer = matches!(probe.role, Role::Entry { .. })
            && (probe.site.flags & spec_flag::AT_CALL != 0
                || (module.binary.frames().stepping(probe.address))
                    .is_some_and(|stepping| stepping.keeps_frame_pointer()));
        self.placed.insert(
            spec_id,
            Placed {
                role: probe.role.clone(),
                bias: module.bias,
                address: probe.address.wrapping_add(module.bias),
                is_backstop: probe.backstop.is_some(),
                is_at_cold_site: probe.is_at_cold_site,
                keeps_frame_pointer,
                tier: probe.site.tier,
                seconds,
                hits: 0,
            },
        );
    }

    /// A probe has a new spec id. The ring may still hold records with its old one.
    pub(crate) fn renumber(&mut self, old: u32, new: u32) {
        if let Some(placed) = self.placed.get(&old) {
            self.placed.insert(new, Placed { hits: 0, ..placed.clone() });
        }
    }

    /// For each callee, how often any of its probes has been hit.
    pub(crate) fn hits_by_callee(&self) -> Vec<u64> {
        let mut hits = vec![0; self.view.callees.len()];
        for placed in self.placed.values() {
            if let Some(total) = placed.role.callee().and_then(|callee| hits.get_mut(callee)) {
                *total += placed.hits;
            }
        }
        hits
    }

    /// What the probes have taken of the program's time since this was last called.
    pub(crate) fn take_costs(&mut self) -> budget::Costs {
        std::mem::replace(&mut self.spent, budget::Costs::new(self.view.callees.len()))
    }

    pub(crate) fn remove(&mut self, spec_id: u32) {
        self.placed.remove(&spec_id);
    }

    pub(crate) fn hits(&self, spec_id: u32) -> u64 {
        self.placed.get(&spec_id).map_or(0, |placed| placed.hits)
    }

    /// The likely cost of a hit that left no record.
    pub(crate) fn mean_cost(&self) -> f64 {
        let (seconds, hits) = self.placed.values().fold((0.0, 0), |(seconds, hits), placed| {
            (seconds + placed.seconds * placed.hits as f64, hits + placed.hits)
        });
        if hits == 0 { self.costs.emulated } else { seconds / hits as f64 }
    }

    /// Books what a record cost the program.
    pub(super) fn charge(&mut self, record: &Record) {
        let (head, spent) = (record.head, &mut self.spent);
        let (placed, seconds) = match head.kind {
            kind::PROBE | kind::PROBE_BEFORE_STACK => {
                let Some(placed) = self.placed.get_mut(&head.site) else { return };
                placed.hits += 1;
                (&*placed, placed.seconds)
            }
            kind::STACK | kind::CALLERS => {
                let Some(placed) = self.placed.get(&head.site) else { return };
                let bytes = record.stack().map_or(0, |stack| stack.length);
                (placed, self.costs.emulated * (0.25 + bytes as f64 / STACK_BYTES_PER_HIT))
            }
            kind::THREAD_START | kind::THREAD_END | kind::FORK | kind::EXEC => return,
            _ => return spent.locks += self.costs.tracepoint,
        };
        match placed.role.callee().filter(|&callee| callee < spent.whole.len()) {
            Some(callee) => {
                let by_callee =
                    if placed.is_at_cold_site { &mut spent.cold_sites } else { &mut spent.whole };
                by_callee[callee] += seconds;
                spent.was_called[callee] |= matches!(placed.role, Role::Entry { .. });
            }
            None if placed.tier == tier::LOCKS => spent.locks += seconds,
            None => spent.unexplained += seconds,
        }
    }
}
