//! Marks the probes at which `run --noise` holds a thread up.

use contract_common::spec_flag;
use contractmon_core::contract::{Contracts, FunctionId, Rule};

use super::{Plan, Role};

/// The entries of the calls that can end a target which has already begun.
pub(super) fn mark_last_calls(plan: &mut Plan, contracts: &Contracts) {
    let mut last_calls: Vec<FunctionId> = Vec::new();
    for clause in &contracts.clauses {
        if let Rule::Contract { target, .. } = &clause.rule {
            let ends = target.follow.iter().flatten().filter(|&&position| target.accepts[position]);
            last_calls.extend(ends.map(|&position| target.calls[position].function));
        }
    }
    for probe in &mut plan.probes {
        if let Role::Entry { callee, .. } = probe.role
            && plan.callees[callee].definition.functions.iter().any(|id| last_calls.contains(id))
        {
            probe.site.flags |= spec_flag::LAST_CALL;
        }
    }
}
