//! Turns one process's records into trace events.
//!
//! A record says only that a thread passed a probe or a tracepoint, and with what values. [`placed`]
//! knows what each probe stands for, and [`gaps`] decides whether the record counts. [`threads`] then
//! hands it to [`calls`], [`sync`] or [`tasks`], which remember what the thread was doing and emit
//! events. On the way out, [`holds`], [`opaque`] and [`tasks`] may amend each event: see [`context`].
//! [`ways`] finds each call's callers, and [`sight`] knows which functions the budget has left out.
//!
//! Nothing here changes a probe. What should change is left in [`Requests`].

mod callee;
mod calls;
mod context;
mod gaps;
mod held;
mod holds;
mod machine_code;
mod memory;
mod opaque;
mod placed;
mod sight;
mod sync;
mod tasks;
#[cfg(test)]
mod tests;
mod threads;
mod ways;

use contract_common::kind;
use contractmon_core::budget;
use contractmon_elf::Module;
use rustc_hash::FxHashMap;

pub(super) use contractmon_core::source::{Catalog, Output};

use self::{
    callee::Callee,
    context::{Context, View},
    threads::Thread,
};
use super::{Costs, record::Record};
use crate::plan::{Backstop, Code, Plan, Role};

/// What the records ask of the one who holds the probes.
#[derive(Default)]
pub(super) struct Requests {
    /// The process's code, or the thread that anchors the probes, may have changed.
    pub(super) refresh: bool,
    pub(super) has_execed: bool,
    pub(super) has_started: bool,
    /// The tracer saw the `exec`, and the loader has yet to reach the program's first instruction.
    pub(super) is_starting: bool,
    /// Stops that the loader probes have caused, and that the tracer has yet to see.
    pub(super) pauses: u32,
    pub(super) children: Vec<Child>,
    pub(super) return_sites: Vec<UnprobedReturn>,
    /// Callees that were called from a place which only their backstop sees.
    pub(super) unknown_callers: Vec<usize>,
    pub(super) hints: Vec<ways::WantedHint>,
}

/// A process that the watched one has started.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Child {
    pub(super) pid: u32,
    /// A traced thread started it, so it waits for its probes.
    pub(super) is_held: bool,
}

/// A return site that a callee was found to have, and that has no probe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct UnprobedReturn {
    pub(super) callee: usize,
    /// In the process.
    pub(super) address: u64,
}

/// All that is remembered between the records of one process.
pub(super) struct Translator {
    pub(super) pid: u32,
    /// The thread that the probes are scoped to. They fall silent when it ends.
    pub(super) anchor: u32,
    pub(super) is_traced: bool,
    pub(super) requests: Requests,
    /// What the probes have taken of the program's time, since it was last asked for.
    spent: budget::Costs,
    pub(super) records: u64,
    costs: Costs,
    /// By spec id.
    placed: FxHashMap<u32, placed::Placed>,
    view: View,
    threads: threads::Threads,
    shared: sync::SharedSync,
    progress: gaps::Progress,
    held: Option<held::Held>,
}

impl Translator {
    pub(super) fn new(pid: u32, losses: u64, costs: Costs) -> Self {
        Self {
            pid,
            anchor: pid,
            is_traced: false,
            requests: Requests::default(),
            spent: budget::Costs::default(),
            records: 0,
            costs,
            placed: FxHashMap::default(),
            view: View::default(),
            threads: FxHashMap::default(),
            shared: sync::SharedSync::default(),
            progress: gaps::Progress::new(losses),
            held: None,
        }
    }

    pub(super) fn set_plan(&mut self, plan: &Plan, modules: &[Module], output: &mut Output) {
        let in_process = |code: &Code| code.in_process(modules);
        let callees = Callee::keep_rests(Callee::all_of(plan, modules, output), &self.view.callees);
        // A new plan may keep the probes, and then brings no gap.
        let mut tasks = std::mem::take(&mut self.view.tasks);
        tasks.are_followed = plan.callees.iter().any(|callee| callee.runs_tasks);
        self.view.opaque.set_plan(plan, modules, &callees);
        self.view.holds.set_plan(plan, &callees);
        self.view.sights.set_needs(&plan.demands.clauses);
        if self.spent.whole.len() != callees.len() {
            self.spent = budget::Costs::new(callees.len());
        }
        self.view = View {
            sights: std::mem::take(&mut self.view.sights),
            counts_sites: self.view.counts_sites,
            opaque: std::mem::take(&mut self.view.opaque),
            holds: std::mem::take(&mut self.view.holds),
            memory: memory::MemoryView::new(&plan.memory, &callees),
            modules: modules.to_vec(),
            callees,
            primitive_code: plan.primitive_code.iter().map(in_process).collect(),
            awaits_names: plan.unresolved.is_some(),
            call_sites: FxHashMap::default(),
            ways: ways::Ways::default(),
            tasks,
            unchecked_by_switches: plan.unchecked_by_switches.clone(),
        };
    }

    /// The probes are about to be replaced. Records count for nothing until the next window.
    pub(super) fn forget_probes(&mut self) {
        self.suspend();
        self.progress.forget_selections();
        self.view.sights.forget_callees();
        self.requests.return_sites.clear();
        self.requests.unknown_callers.clear();
    }

    /// From now on, [`take_calls_by_site`](Self::take_calls_by_site) has something to tell.
    pub(super) fn count_sites(&mut self) {
        self.view.counts_sites = true;
    }

    /// Each return address of the callee's calls, and how many had it, since this was last asked.
    pub(super) fn take_calls_by_site(&mut self, callee: usize) -> Vec<(u64, u64)> {
        self.view.callees[callee].calls_by_site.drain().collect()
    }

    /// Whether a call of the callee has been seen.
    pub(super) fn was_called(&self, callee: usize) -> bool {
        self.view.callees[callee].was_called
    }

    /// The backstop is about to come out.
    pub(super) fn note_rest(&mut self, backstop: Backstop) {
        if let Backstop::Returns(callee) = backstop {
            self.view.callees[callee].sees_all_returns = false;
        }
    }

    /// Takes the next record of the ring. Those about the process as a whole become [`Requests`].
    pub(super) fn translate(&mut self, record: &Record, output: &mut Output) {
        self.records += 1;
        let head = record.head;
        self.charge(record);
        let loader_role = match head.kind {
            kind::PROBE | kind::PROBE_BEFORE_STACK => {
                let Some(placed) = self.placed.get(&head.site) else { return };
                (placed.tier == 0).then(|| placed.role.clone())
            }
            _ => None,
        };
        match (head.kind, loader_role) {
            (kind::FORK, _) => {
                let is_held = self.is_traced && head.tid == self.pid;
                self.requests.children.push(Child { pid: record.word(0) as u32, is_held });
            }
            (kind::EXEC, _) => {
                self.release_records(output);
                (self.requests.has_execed, self.requests.refresh) = (true, true);
                self.suspend();
            }
            (_, Some(role)) => {
                self.requests.has_started |= role == Role::Start;
                self.requests.is_starting &= role != Role::Start;
                self.requests.refresh = true;
                if self.is_traced && head.tid == self.pid {
                    self.requests.pauses += 1;
                } else if self.view.awaits_names {
                    // The new code may run before its probes are in.
                    self.suspend();
                }
            }
            (kind::THREAD_END, _) if head.tid == self.anchor => {
                self.release_records(output);
                self.requests.refresh = true;
                self.suspend();
            }
            _ if self.is_holding() => self.hold(record),
            _ if self.is_in_order(head, output) => self.translate_in_order(record, output),
            _ => {}
        }
    }
}
