//! Adapts a process's probes to the callers that its watched functions turn out to have.

use contract_common::tier;
use contractmon_core::trace::{Event, Unchecked};
use contractmon_elf::Module;

use super::{Surroundings, WatchedProcess};
use crate::{ProbeError, plan::Backstop, translate::UnprobedReturn};

const MAX_LEARNT_SITES: usize = 256;

impl WatchedProcess {
    /// Return sites go in before any backstop comes out, so that no known caller goes unseen.
    pub(super) fn adapt_to_callers(&mut self, around: &mut Surroundings) -> Result<(), ProbeError> {
        for wanted in self.translator.requests.hints.drain(..) {
            around.kernel.set_hint(wanted.index, wanted.hint);
        }
        for site in std::mem::take(&mut self.translator.requests.return_sites) {
            if !self.learnt.contains(&site) && !self.learn(site, around)? {
                self.probes.pin(Backstop::Returns(site.callee));
            }
        }
        for callee in std::mem::take(&mut self.translator.requests.unknown_callers) {
            if self.probes.pin(Backstop::Entry(callee)) {
                self.own_up_to_unseen_calls(callee, around);
            }
        }
        if self.tiers & tier::CALLS != 0 {
            self.probes.attach(tier::CALLS, self.scope, around.kernel, |_| true)?;
            self.probes.tend_backstops(&mut self.translator);
        }
        Ok(())
    }

    /// Describes a probe for a return site. Returns whether it can have one.
    fn learn(
        &mut self,
        site: UnprobedReturn,
        around: &mut Surroundings,
    ) -> Result<bool, ProbeError> {
        let probe = Module::find(&self.modules, site.address).and_then(|(module, own)| {
            self.plan.as_ref()?.return_site_probe(&self.modules, site.callee, module, own)
        });
        let Some(probe) = probe.filter(|_| self.learnt.len() < MAX_LEARNT_SITES) else {
            return Ok(false);
        };
        self.learnt.insert(site);
        if !self.probes.has_role(&probe) {
            self.probes.add(probe, &self.modules, around.kernel, &mut self.translator)?;
        }
        Ok(true)
    }

    /// The callee has a caller that only its backstop sees, and the backstop has been out.
    fn own_up_to_unseen_calls(&self, callee: usize, around: &mut Surroundings) {
        let Some(plan) = &self.plan else { return };
        let definition = &plan.callees[callee].definition;
        for clause in &around.spec.contracts.clauses {
            if clause.calls().iter().any(|call| definition.functions.contains(&call.function)) {
                let reason = format!(
                    "`{}` is also called through a pointer, and such calls went unseen for a while; \
                     they are seen from now on, so watch for longer",
                    definition.name
                );
                let unchecked =
                    Unchecked { clause: Some(clause.name.clone()), reason, withholds: false };
                around.output.event(self.translator.pid, Event::Unchecked(Box::new(unchecked)));
            }
        }
    }
}
