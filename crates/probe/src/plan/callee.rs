//! The probes that see one watched function begin and end.

use contract_common::{arch::PUSHED_BY_CALL, spec_flag, tier};
use contractmon_core::contract::{ContractError, Contracts};
use contractmon_elf::{
    Module,
    code::Step,
    flow::Body,
    slide::{Landing, Rules, slide},
};

use super::{
    Backstop, Callee, Definition, Plan, PlanError, Probe, Role,
    callers::{Branch, Callers, CodeAddress, Pointers},
    exits::{self, ExitPlan, Exiting, Needs},
    reads::{self, CalleeReads, Located, Reads},
    tasks,
};

/// Each backstop is a link of its own, and takes a thread to close.
const MAX_CALLEES_WITH_BACKSTOPS: usize = 96;

pub(super) const NOT_ALL_CODE: &str = "its extent is unknown, or its bytes are not all code";
pub(super) const NO_PLACE: &str = "it opens with an instruction that the kernel cannot displace";

pub(super) fn cannot_probe(
    contracts: &Contracts,
    modules: &[Module],
    definition: &Definition,
    reason: &str,
) -> ContractError {
    let path = &modules[definition.module].binary.path;
    contracts.functions[definition.functions[0]].place.error(
        format!("`{}` in {path} cannot be probed: {reason}", definition.name),
        "name a function that calls it instead",
    )
}

impl Plan {
    pub(super) fn add_callee(
        &mut self,
        contracts: &Contracts,
        modules: &[Module],
        definition: Definition,
        exiting: &Exiting,
    ) -> Result<(), PlanError> {
        let Definition { module, address, .. } = definition;
        let (binary, function) = (&modules[module].binary, CodeAddress { module, address });
        let refuse = |reason| cannot_probe(contracts, modules, &definition, reason);
        let body = Body::at(binary, address).ok_or_else(|| refuse(NOT_ALL_CODE))?;
        let CalleeReads { arguments, result } =
            reads::for_callee(contracts, binary, &definition, self)?;
        let may_pass_stores = contracts.only_acquire(&definition.functions);
        let rules = Rules { wanted: &arguments.wanted(), may_pass_stores, ..Rules::default() };
        let may_wait = self.predicts && contracts.may_wait(&definition.functions);
        let may_have_backstop = exiting.allows_backstops()
            && self.callees.iter().filter(|callee| callee.has_backstop).count()
                < MAX_CALLEES_WITH_BACKSTOPS;

        let is_dear = slide(&body, address, rules).is_some_and(|at| at.step != Step::Emulated);
        // A guard's lock may be found relative to the probe, which must then be in the callee's file.
        let may_move = is_dear && !contracts.clauses.iter().any(|clause| clause.rule.needs_locks());
        let callers = exiting.cheap_callers(function, may_have_backstop).filter(|_| may_move);
        let needs = Needs {
            result: &result,
            // A uretprobe misses the return of a call that began before it was placed.
            may_hijack: !may_wait && callers.is_none(),
            may_have_backstop,
            is_approximate: false,
        };
        let planned =
            exiting.plan(function, &body, rules, needs).ok_or_else(|| refuse(NO_PLACE))?;
        let ExitPlan { entry, mut exits, code, own_parts, is_open_ended, is_complete, .. } =
            planned;
        // A call that waits may have begun before the watch, and only the backstop sees that return.
        let is_deferred = planned.may_defer_backstop && is_open_ended && !may_wait;
        if is_open_ended {
            exits.extend(exiting.past_wrappers(function, needs));
        }

        let callee = self.callees.len();
        let planned_before = self.probes.len();
        let hijacked =
            if exits.iter().any(|exit| exit.on_return) { spec_flag::HIJACKED } else { 0 };
        let own_entry = entry_probe(callee, &arguments, module, &entry, 0, hijacked);
        match callers.map(|callers| callers.pointers) {
            None => self.probes.push(own_entry),
            Some(Pointers::Nobody) => {}
            Some(_) => {
                self.probes.push(Probe { backstop: Some(Backstop::Entry(callee)), ..own_entry });
            }
        }
        let exit_probes = exits.iter().map(|exit| exit.probe(callee, &result));
        self.probes.extend(exit_probes.map(|probe| Probe { is_deferred, ..probe }));
        self.probes.extend(exiting.tail_call_probes(function, callee));
        let has_backstop = self.probes[planned_before..].iter().any(|new| new.backstop.is_some());
        // Of probes on one instruction the last attached fires first, and the exit of the call
        // before may have slid to a caller's `call`. So these are attached first.
        self.probes
            .splice(..0, callers.into_iter().flat_map(|at| entries_at(at, callee, &arguments)));
        self.callees.push(Callee {
            is_scope: contracts.is_only_a_scope(&definition.functions),
            drops: tasks::dropped_argument(contracts, &definition),
            definition,
            code,
            own_parts,
            is_open_ended,
            sees_all_returns: is_complete && !is_deferred,
            has_backstop,
            may_wait,
            runs_tasks: false,
            inlined: Vec::new(),
            calls: exiting.calls_of(function),
            arguments,
            result,
            is_unwinding_possible: exiting.is_unwinding_possible(),
        });
        Ok(())
    }

    /// A probe for a place that an open-ended callee was found to return to.
    pub fn return_site_probe(
        &self,
        modules: &[Module],
        callee: usize,
        module: usize,
        address: u64,
    ) -> Option<Probe> {
        let &Callee { ref result, is_unwinding_possible, runs_tasks, .. } = &self.callees[callee];
        let needs = Needs { is_approximate: runs_tasks, ..Needs::steady(result) };
        let site = CodeAddress { module, address };
        let exit = exits::at_return_site(modules, site, needs, is_unwinding_possible)?;
        Some(if runs_tasks { exit.task_probe(callee) } else { exit.probe(callee, result) })
    }
}

/// The return address is `frame_offset` from the stack pointer where the slide began.
fn entry_probe(
    callee: usize,
    arguments: &Reads,
    module: usize,
    landing: &Landing,
    frame_offset: i32,
    flags: u8,
) -> Probe {
    let Located { spec, readings: arguments } =
        arguments.at(landing, frame_offset, tier::CALLS, spec_flag::OPENS | flags);
    Probe::at(module, landing, spec, Role::Entry { callee, arguments })
}

/// An entry probe on a caller's `call` instruction.
pub(super) fn entry_at_call(
    callee: usize,
    arguments: &Reads,
    module: usize,
    at: &Landing,
) -> Probe {
    entry_probe(callee, arguments, module, at, -PUSHED_BY_CALL, spec_flag::AT_CALL)
}

/// Entry probes on the callers' `call` and `jmp` instructions.
fn entries_at(callers: &Callers, callee: usize, arguments: &Reads) -> Vec<Probe> {
    let on = |branch: &Branch| Landing::unmoved(branch.outline().address, Step::Emulated);
    let calls =
        callers.calls.iter().map(|call| entry_at_call(callee, arguments, call.module, &on(call)));
    let jumps = callers
        .jumps
        .iter()
        .map(|jump| entry_probe(callee, arguments, jump.module, &on(jump), 0, 0));
    calls.chain(jumps).collect()
}
