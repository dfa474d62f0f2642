//! Keeps a process's plan and probes true to the code that it has mapped.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use contract_common::tier;
use contractmon_core::trace::Event;
use contractmon_elf::{Module, runtime};

use super::{
    RETRY, Surroundings, WatchedProcess,
    plans::{Order, same_files},
};
use crate::{
    Notice, ProbeError, host,
    plan::{Conditions, Plan, Role, loader_probes},
    probes::ALWAYS,
    process::{Layout, Memory, shadow_stack, why_no_breakpoint},
};

/// A library that is not mapped by now is not coming, whatever name it was asked for by.
const LOADING_PATIENCE: Duration = Duration::from_secs(2);
/// Between two looks, a library may be unloaded and loaded again at the same address.
const LOOKS_FOR_A_BREAKPOINT: usize = 8;

pub(super) enum Awaited {
    Files,
    Plan(Layout, Arc<Order>),
}

impl WatchedProcess {
    pub(super) fn forget_program(&mut self, around: &mut Surroundings) -> Result<(), ProbeError> {
        self.turn_off(tier::ALL, around.kernel)?;
        for tier in [ALWAYS, tier::CALLS, tier::LOCKS] {
            self.probes.replace(tier, &[], &[], around.kernel, &mut self.translator)?;
        }
        around.output.event(self.translator.pid, Event::ProcessEnd);
        (self.plan, self.loading_since, self.translator.requests.has_started) = (None, None, false);
        self.modules.clear();
        self.awaited = None;
        self.translator.forget_probes();
        self.translator.forget_sights();
        self.is_offered_coarsely = None;
        self.process.forget_files();
        self.has_history = false;
        Ok(())
    }

    fn layout(&mut self, around: &mut Surroundings) -> Result<Option<Layout>, ProbeError> {
        self.process.layout(around.binaries, &around.spec.debug_directories, Some(around.kernel))
    }

    /// Comes before probes go in.
    pub(super) fn refuse_shadow_stacks(&self) -> Result<(), ProbeError> {
        shadow_stack::refusal(&self.process)
            .map_or(Ok(()), |reason| Err(ProbeError::Refused { pid: self.translator.pid, reason }))
    }

    /// Whether the probes that were placed are really in the process. The kernel accepts a probe on
    /// any file, and says nothing if that puts no breakpoint anywhere.
    ///
    /// `false` means that the process changed meanwhile, and will be looked at again.
    pub(super) fn confirm_probes(&mut self, around: &mut Surroundings) -> Result<bool, ProbeError> {
        let Ok(memory) = Memory::open(self.scope.anchor) else { return Ok(true) };
        let is_missing = |(module, address): &(Module, u64)| {
            memory.has_breakpoint(module.bias.wrapping_add(*address)) == Some(false)
        };
        let Some(missing) = self.probes.placed().find(is_missing) else { return Ok(true) };
        let (module, _) = &missing;
        let is_same =
            |new: &Module| Arc::ptr_eq(&new.binary, &module.binary) && new.bias == module.bias;
        for _ in 0..LOOKS_FOR_A_BREAKPOINT {
            let is_still_mapped = self.layout(around)?.is_some_and(|layout| {
                layout.scope == self.scope && layout.modules.iter().any(is_same)
            });
            if !is_still_mapped || !is_missing(&missing) {
                self.refresh_at = Some(Instant::now() + RETRY);
                return Ok(false);
            }
        }
        let reason = why_no_breakpoint(&module.binary);
        Err(ProbeError::Refused { pid: self.translator.pid, reason })
    }

    pub(super) fn refresh(&mut self, around: &mut Surroundings) -> Result<(), ProbeError> {
        let pid = self.translator.pid;
        if !self.collect_awaited(around)? {
            return Ok(());
        }
        self.refuse_shadow_stacks()?;
        let Some(mut layout) = self.layout(around)? else {
            self.refresh_at = Some(Instant::now() + RETRY);
            return Ok(());
        };
        if !layout.is_whole {
            self.awaited = Some(Awaited::Files);
            return Ok(());
        }
        // Known modules keep their order, so that an unchanged plan looks unchanged.
        let rank = |module: &Module| {
            self.modules.iter().position(|old| Arc::ptr_eq(&old.binary, &module.binary))
        };
        if let Some(libraries) = layout.modules.get_mut(1..) {
            libraries.sort_by_key(|module| rank(module).unwrap_or(usize::MAX));
        }
        if layout.scope != self.scope {
            self.turn_off(tier::ALL, around.kernel)?;
            self.probes.detach(ALWAYS, &self.translator);
            self.is_announced = false;
            (self.scope, self.translator.anchor) = (layout.scope, layout.scope.anchor.get());
        }
        let is_unchanged = same_files(&layout.modules, &self.modules)
            && layout.modules.iter().zip(&self.modules).all(|(new, old)| new.bias == old.bias);
        if let Some(reason) = (!is_unchanged).then(|| runtime::refusal(&layout.modules)).flatten() {
            return Err(ProbeError::Refused { pid, reason });
        }
        let hooks = loader_probes(&layout.modules);
        // A process that will stop at its first instruction gets all the time that its loader takes.
        let will_stop = self.translator.is_traced
            && self.translator.requests.is_starting
            && hooks.iter().any(|hook| hook.role == Role::Start);
        let is_loading = !is_unchanged
            && runtime::is_loading(&layout.modules)
            && !std::mem::take(&mut self.translator.requests.has_started)
            && (will_stop
                || self.loading_since.get_or_insert_with(Instant::now).elapsed()
                    < LOADING_PATIENCE);
        if is_loading {
            // A traced process stops when it has loaded more.
            self.refresh_at = (!self.translator.is_traced).then(|| Instant::now() + 4 * RETRY);
        } else if !is_unchanged {
            self.loading_since = None;
            let order = self.order_plan(&layout, around);
            if !self.adopt_if_made(&layout, &order, around)? {
                self.awaited = Some(Awaited::Plan(layout, order));
                return Ok(());
            }
        }
        if !self.probes.has(ALWAYS, &hooks, &layout.modules) {
            self.probes.replace(
                ALWAYS,
                &hooks,
                &layout.modules,
                around.kernel,
                &mut self.translator,
            )?;
            self.probes.attach(ALWAYS, self.scope, around.kernel, |_| true)?;
            // The loader may have done more before the probes were in.
            return self.refresh(around);
        }
        self.probes.attach(ALWAYS, self.scope, around.kernel, |_| true).map(drop)
    }

    /// Takes on what the background has finished. Returns whether nothing is awaited any longer.
    fn collect_awaited(&mut self, around: &mut Surroundings) -> Result<bool, ProbeError> {
        let Some(awaited) = self.awaited.take() else { return Ok(true) };
        let is_done = match &awaited {
            Awaited::Files => !self.process.has_unparsed_files(),
            Awaited::Plan(layout, order) => self.adopt_if_made(layout, order, around)?,
        };
        if is_done {
            // That timer was only for the wait.
            self.refresh_at = None;
        } else {
            self.awaited = Some(awaited);
        }
        Ok(is_done)
    }

    fn order_plan(&self, layout: &Layout, around: &mut Surroundings) -> Arc<Order> {
        let conditions = Conditions {
            evidence: around.spec.evidence,
            no_uretprobes: host::uretprobe_hazard(host::kernel_version(), layout.has_seccomp),
            has_generated_code: layout.has_generated_code,
            is_thrifty: self.allocation.is_some(),
            is_sparing: !around.kernel.is_quick(self.scope),
        };
        around.plans.order(&around.spec.contracts, &layout.modules, conditions, around.background)
    }

    /// Returns whether the plan was made yet.
    fn adopt_if_made(
        &mut self,
        layout: &Layout,
        order: &Arc<Order>,
        around: &mut Surroundings,
    ) -> Result<bool, ProbeError> {
        let Some(plan) = order.job.get().cloned().transpose()? else { return Ok(false) };
        if !plan.probes.is_empty() {
            around.plans.keep(order.clone());
        }
        self.adopt(layout, plan, around).map(|()| true)
    }

    fn adopt(
        &mut self,
        layout: &Layout,
        plan: Arc<Plan>,
        around: &mut Surroundings,
    ) -> Result<(), ProbeError> {
        let program = layout.modules.first();
        self.starts_programs = program.is_some_and(|own| runtime::starts_programs(&own.binary));
        match &plan.unresolved {
            Some(names)
                if names.awaits_library || around.spec.follows_children && names.may_come_later =>
            {
                self.notice(Notice::Waiting(names.clone()), around)
            }
            Some(names) => return Err(names.clone().into()),
            None => self.notice(Notice::Resolved, around),
        }
        if !plan.probes.is_empty() {
            for note in &plan.notes {
                if around.plans.noted.insert(note.clone()) {
                    self.notice(Notice::Note(note.clone()), around);
                }
            }
        }
        if self.plan.as_ref().is_some_and(|old| old.demands != plan.demands)
            || ![tier::CALLS, tier::LOCKS]
                .iter()
                .all(|&tier| self.probes.has(tier, &plan.probes, &layout.modules))
        {
            self.turn_off(tier::ALL, around.kernel)?;
            self.translator.forget_probes();
            for tier in [tier::CALLS, tier::LOCKS] {
                self.probes.replace(
                    tier,
                    &plan.probes,
                    &layout.modules,
                    around.kernel,
                    &mut self.translator,
                )?;
            }
            self.is_announced = false;
            self.learnt.clear();
            self.is_offered_coarsely = None;
        }
        self.translator.set_plan(&plan, &layout.modules, &mut around.output);
        for unchecked in &plan.unchecked {
            around.output.event(self.translator.pid, Event::Unchecked(Box::new(unchecked.clone())));
        }

        (self.modules, self.plan) = (layout.modules.clone(), Some(plan));
        self.offer_plan(around.kernel);
        Ok(())
    }
}
