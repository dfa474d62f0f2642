//! A watched function in one process: where its code is, and which of its returns have probes.

use std::ops::Range;

use contractmon_core::trace::CalleeId;
use contractmon_elf::Module;
use rustc_hash::FxHashMap;

use super::{Context, Output, UnprobedReturn};
use crate::plan::{Plan, Role};

/// Generated code can call from ever new places.
const MAX_RETURN_SITES: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
enum ReturnSite {
    /// A probe has been asked for.
    Requested,
    Probed,
}

/// A callee of the plan, in the addresses of the process.
#[derive(Default)]
pub(super) struct Callee {
    pub(super) id: CalleeId,
    /// Its own code first, then whatever it tail-calls.
    pub(super) code: Vec<Range<u64>>,
    pub(super) own_parts: usize,
    pub(super) is_open_ended: bool,
    pub(super) may_wait: bool,
    pub(super) runs_tasks: bool,
    pub(super) is_scope: bool,
    pub(super) drops: Option<usize>,
    /// Its probes miss no return, and never have.
    pub(super) sees_all_returns: bool,
    pub(super) was_called: bool,
    /// By return address.
    return_sites: FxHashMap<u64, ReturnSite>,
    /// Likewise.
    pub(super) calls_by_site: FxHashMap<u64, u64>,
}

impl Callee {
    pub(super) fn all_of(plan: &Plan, modules: &[Module], output: &mut Output) -> Vec<Self> {
        let callees = plan.callees.iter().map(|callee| Self {
            id: output.callee(&callee.definition.name),
            code: callee.code.iter().map(|code| code.in_process(modules)).collect(),
            own_parts: callee.own_parts,
            is_open_ended: callee.is_open_ended,
            may_wait: callee.may_wait,
            runs_tasks: callee.runs_tasks,
            is_scope: callee.is_scope,
            drops: callee.drops,
            sees_all_returns: callee.sees_all_returns,
            was_called: false,
            return_sites: FxHashMap::default(),
            calls_by_site: FxHashMap::default(),
        });
        let mut callees: Vec<_> = callees.collect();
        for probe in &plan.probes {
            if let Role::Exit { callee, returns_to: Some(address), .. }
            | Role::TaskStop { callee, returns_to: Some(address) } = probe.role
            {
                callees[callee].note_return_to(address.wrapping_add(modules[probe.module].bias));
            }
        }
        callees
    }

    /// A backstop that is resting stays out when a new plan keeps the old probes.
    pub(super) fn keep_rests(mut new: Vec<Self>, old: &[Self]) -> Vec<Self> {
        for (new, old) in new.iter_mut().zip(old).filter(|(new, old)| new.code == old.code) {
            new.sees_all_returns &= old.sees_all_returns;
            new.was_called = old.was_called;
        }
        new
    }

    pub(super) fn has_site(&self, return_address: u64) -> bool {
        self.return_sites.contains_key(&return_address)
    }

    /// A return to this address has been seen, so the later ones will be.
    pub(super) fn note_return_to(&mut self, return_address: u64) {
        if self.return_sites.len() < MAX_RETURN_SITES {
            self.return_sites.insert(return_address, ReturnSite::Probed);
        }
    }

    pub(super) fn sees_return_to(&self, return_address: u64) -> bool {
        self.sees_all_returns || self.return_sites.get(&return_address) == Some(&ReturnSite::Probed)
    }
}

impl Context<'_, '_> {
    /// Counts a call of `callee`, and asks once for a probe at the place that it will return to.
    pub(super) fn learn_return_site(&mut self, callee: usize, address: u64) {
        let own = &mut self.view.callees[callee];
        own.was_called = true;
        if self.view.counts_sites && own.calls_by_site.len() < MAX_RETURN_SITES {
            *own.calls_by_site.entry(address).or_default() += 1;
        }
        if own.is_open_ended && !own.has_site(address) {
            if own.return_sites.len() == MAX_RETURN_SITES {
                own.return_sites.retain(|_, site| *site == ReturnSite::Probed);
            }
            own.return_sites.insert(address, ReturnSite::Requested);
            self.requests.return_sites.push(UnprobedReturn { callee, address });
        }
    }
}
