//! The probes that tell which task a thread is running.
//!
//! An async runtime or a fiber scheduler runs many tasks on one thread, and moves them between
//! threads. Two calls on one thread then need not belong together. Where a `task` clause names the
//! function that runs a task, or the runtime is tokio, calls are given to their task. Any other
//! runtime that shows itself makes the clauses that join several calls inconclusive.

mod tokio;
mod unfollowed;

use contract_common::{ProbeSpec, arch::ARGUMENTS, tier};
use contractmon_core::{
    contract::{Automaton, Clause, Contracts, Leaf, Rule, Type},
    trace::Unchecked,
};
use contractmon_elf::{
    Module,
    flow::Body,
    slide::{Landing, Rules, slide},
};

use super::{
    Callee, Definition, Plan, PlanError, Probe, Reading, Role,
    callee::{NO_PLACE, NOT_ALL_CODE, cannot_probe},
    callers::CodeAddress,
    exits::{Exit, Exiting, Needs},
    reads::{self, CalleeReads, Located, Read, Reads},
    walk::Walk,
};

/// For all of tokio's poll functions, of which a program has one for each type of task.
const MAX_POLL_PROBES: usize = 8192;
/// The same, where each probe takes a tenth of a second to remove.
const MAX_SLOW_POLL_PROBES: usize = 256;

/// Which argument names the task, if a `task` clause names the function.
pub(super) fn task_argument(contracts: &Contracts, definition: &Definition) -> Option<usize> {
    only_variable(contracts, definition, |rule| matches!(rule, Rule::Task { .. }))
}

/// Which argument's life a call ends, if a `drop` clause names the function. It may be a task's.
pub(super) fn dropped_argument(contracts: &Contracts, definition: &Definition) -> Option<usize> {
    only_variable(contracts, definition, |rule| matches!(rule, Rule::Drop { .. }))
}

fn only_variable(
    contracts: &Contracts,
    definition: &Definition,
    is_wanted: fn(&Rule) -> bool,
) -> Option<usize> {
    let clauses = contracts.clauses.iter().filter(|clause| is_wanted(&clause.rule));
    let mut calls = clauses.flat_map(Clause::calls);
    calls.find(|call| definition.functions.contains(&call.function))?.position_of(0)
}

/// Whether the clause would be misjudged if two tasks were taken for one.
fn joins_calls(clause: &Clause) -> bool {
    let has_sequence = |side: &Automaton| side.follow.iter().any(|next| !next.is_empty());
    matches!(&clause.rule, Rule::Contract { target, spoiler } if has_sequence(target) || has_sequence(spoiler))
}

fn start_probe(callee: usize, module: usize, at: &Landing, reads: &Reads, task: usize) -> Probe {
    let Located { spec, readings } = reads.at(at, 0, tier::CALLS, 0);
    Probe::at(module, at, spec, Role::TaskStart { callee, task: readings[task], serial: None })
}

impl Plan {
    /// Adds a function that a `task` clause names. `task` is the position of the task's argument.
    pub(super) fn add_task_callee(
        &mut self,
        contracts: &Contracts,
        modules: &[Module],
        definition: Definition,
        task: usize,
        exiting: &Exiting,
    ) -> Result<(), PlanError> {
        let Definition { module, address, .. } = definition;
        let binary = &modules[module].binary;
        let refuse = |reason| cannot_probe(contracts, modules, &definition, reason);
        let names_it = |clause: &&Clause| {
            !matches!(clause.rule, Rule::Task { .. })
                && clause.calls().iter().any(|call| definition.functions.contains(&call.function))
        };
        if let Some(other) = contracts.clauses.iter().find(names_it) {
            let message =
                format!("`{}` runs tasks, so no other clause can name it", definition.name);
            return Err(other.place.error(message, "leave it out of this clause").into());
        }
        let body = Body::at(binary, address).ok_or_else(|| refuse(NOT_ALL_CODE))?;
        let CalleeReads { arguments, .. } =
            reads::for_callee(contracts, binary, &definition, self)?;
        let rules =
            Rules { wanted: &arguments.wanted(), may_pass_stores: true, ..Rules::default() };
        let result = Reads::default();
        let needs = Needs {
            result: &result,
            may_hijack: false,
            may_have_backstop: exiting.allows_backstops(),
            is_approximate: true,
        };
        let planned = exiting
            .plan(definition.start(), &body, rules, needs)
            .ok_or_else(|| refuse(NO_PLACE))?;
        let callee = self.callees.len();
        self.probes.push(start_probe(callee, module, &planned.entry, &arguments, task));
        self.probes.extend(planned.exits.iter().map(|exit| exit.task_probe(callee)));
        let walk = Walk {
            code: planned.code,
            own_parts: planned.own_parts,
            is_complete: planned.is_complete,
            ..Walk::default()
        };
        self.callees.push(task_callee(definition, walk, planned.is_open_ended));
        Ok(())
    }

    /// Follows tokio, and marks clauses as unchecked under a runtime that cannot be followed.
    pub(super) fn add_runtimes(
        &mut self,
        contracts: &Contracts,
        modules: &[Module],
        exiting: &Exiting,
    ) {
        let is_watched = |id| self.callees.iter().any(|own| own.definition.functions.contains(&id));
        let joining = contracts.clauses.iter().filter(|clause| joins_calls(clause));
        let at_risk: Vec<_> = joining.filter(|clause| clause.applies(is_watched)).collect();
        if at_risk.is_empty() {
            return;
        }
        let unchecked = |runtime: &str, withholds| -> Vec<_> {
            let reason = format!(
                "{runtime}, so calls on one thread may belong to different tasks; name the function \
                 that runs a task, as in `task Fiber::resume(F);`"
            );
            let each = at_risk.iter().map(|clause| Unchecked {
                clause: Some(clause.name.clone()),
                reason: reason.clone(),
                withholds,
            });
            each.collect()
        };
        let has_task_clause = self.callees.iter().any(|callee| callee.runs_tasks);
        for (module, Module { binary, .. }) in modules.iter().enumerate() {
            let uses_tokio = tokio::is_in(binary);
            let is_followed = uses_tokio && self.follow_tokio(modules, module, exiting).is_some();
            if has_task_clause {
                continue;
            }
            let name = binary.file_name();
            if uses_tokio && !is_followed {
                let runtime = format!("{name} has a tokio whose tasks cannot be followed");
                self.unchecked.extend(unchecked(&runtime, true));
            } else if let Some(runtime) = unfollowed::executor(binary, module == 0, uses_tokio) {
                self.unchecked.extend(unchecked(&format!("{name} has {runtime}"), true));
            }
            let switches = unfollowed::stack_switches(binary);
            if switches.has_unprobed {
                self.unchecked.extend(unchecked(&format!("{name} switches stacks"), true));
            }
            let spec = ProbeSpec { tier: tier::CALLS, ..ProbeSpec::default() };
            let probes = switches.probed_at.iter();
            self.probes.extend(probes.map(|at| Probe::at(module, at, spec, Role::StackSwitch)));
        }
        self.unchecked_by_switches = unchecked("the process switches stacks, as fibers do", false);
    }

    /// All poll functions become one callee, since they return to the same few places.
    fn follow_tokio(&mut self, modules: &[Module], module: usize, exiting: &Exiting) -> Option<()> {
        let binary = &modules[module].binary;
        let polls = tokio::poll_functions(binary)?;
        let callee = self.callees.len();
        let (mut probes, mut tails) = (Vec::<Probe>::new(), Vec::new());
        let mut all = Walk { is_complete: true, ..Walk::default() };
        let mut probed_returns = std::collections::HashSet::new();
        for (&address, &id_offset) in &polls {
            let id = Type { loads: vec![id_offset], leaf: Leaf::Int { bytes: 8, signed: false } };
            let reads = [Type::default(), id].map(|read| Read::register(ARGUMENTS[0], read));
            let reads = Reads::new(reads.to_vec());
            let rules =
                Rules { wanted: &reads.wanted(), may_pass_stores: true, ..Rules::default() };
            let entry = slide(&Body::at(binary, address)?, address, rules)?;
            let Located { spec, readings } = reads.at(&entry, 0, tier::CALLS, 0);
            let [task, serial]: [Reading; 2] = readings.try_into().ok()?;
            let role = Role::TaskStart { callee, task, serial: Some(serial) };
            probes.push(Probe::at(module, &entry, spec, role));

            let mut walk = Walk::from(modules, CodeAddress { module, address });
            walk.returns.retain(|ret| {
                probed_returns
                    .insert(CodeAddress { module: ret.module, address: ret.landing.address })
            });
            let exits =
                walk.returns.into_iter().map(|ret| Exit::at_ret(ret, exiting.allows_backstops()));
            probes.extend(exits.map(|exit| exit.task_probe(callee)));
            tails.extend(walk.code.split_off(walk.own_parts));
            all.code.append(&mut walk.code);
            all.is_complete &= walk.is_complete;
        }
        let limit = if exiting.allows_backstops() { MAX_POLL_PROBES } else { MAX_SLOW_POLL_PROBES };
        if probes.len() > limit {
            return None;
        }
        let Some(&address) = polls.keys().next() else { return Some(()) };
        all.own_parts = all.code.len();
        all.code.append(&mut tails);
        let name = tokio::POLL.to_owned();
        let definition =
            Definition { name, module, address, functions: Vec::new(), is_clone: false };
        let is_open_ended = exiting.allows_backstops() || !all.is_complete;
        self.callees.push(task_callee(definition, all, is_open_ended));
        self.probes.append(&mut probes);
        Some(())
    }
}

fn task_callee(definition: Definition, walk: Walk, is_open_ended: bool) -> Callee {
    Callee {
        definition,
        code: walk.code,
        own_parts: walk.own_parts,
        is_open_ended,
        sees_all_returns: walk.is_complete,
        has_backstop: is_open_ended,
        may_wait: false,
        runs_tasks: true,
        is_scope: false,
        drops: None,
        inlined: Vec::new(),
        calls: Vec::new(),
        arguments: Reads::default(),
        result: Reads::default(),
        is_unwinding_possible: true,
    }
}
