//! The probes of one process, in groups that go in and come out together.

use std::sync::Arc;

use contract_common::tier;

use super::{
    ProbeError,
    kernel::{Kernel, Program},
    links::{Closing, Link, Point, Scope},
    translate::Translator,
};
use crate::binary::{Binary, Module, plan::Probe};

/// The group of the loader probes, which are in for as long as the process is watched.
pub(super) const ALWAYS: u8 = 0;

struct Described {
    binary: Arc<Binary>,
    bias: u64,
    probe: Probe,
    site: u32,
}

impl Described {
    fn point(&self, program: Program) -> Option<Point<'_>> {
        let Self { binary, probe, site, .. } = self;
        Some(Point {
            file: binary.file(),
            offset: binary.file_offset(probe.address)?,
            site: *site,
            program,
            on_return: probe.on_return,
        })
    }

    fn live_point(&self) -> Option<Point<'_>> {
        self.point(if self.probe.on_return { Program::OnReturn } else { Program::OnInstruction })
    }
}

#[derive(Default)]
struct Group {
    described: Vec<Described>,
    /// How many of those came from the plan. The others were learnt.
    planned: usize,
    /// How many are in the process.
    attached: usize,
    links: Vec<Link>,
    closing: Closing,
    /// Its links may still fire, under sites that are in use. New ones would double every hit.
    has_echo: bool,
}

/// Indexed by tier.
#[derive(Default)]
pub(super) struct Probes([Group; 3]);

impl Probes {
    pub(super) fn attached(&self) -> usize {
        [tier::CALLS, tier::LOCKS].iter().map(|&tier| self.0[usize::from(tier)].attached).sum()
    }

    /// Whether the group is for just these probes already.
    pub(super) fn has(&self, tier: u8, probes: &[Probe], modules: &[Module]) -> bool {
        let group = &self.0[usize::from(tier)];
        let wanted = || probes.iter().filter(|probe| probe.site.tier == tier);
        let is_same = |(own, probe): (&Described, &Probe)| {
            let Module { binary, bias } = &modules[probe.module];
            Arc::ptr_eq(&own.binary, binary)
                && (own.bias, own.probe.address, &own.probe.role)
                    == (*bias, probe.address, &probe.role)
        };
        wanted().count() == group.planned && group.described.iter().zip(wanted()).all(is_same)
    }

    /// Takes the group's probes out, and describes new ones to the kernel without placing them.
    pub(super) fn replace(
        &mut self,
        tier: u8,
        probes: &[Probe],
        modules: &[Module],
        kernel: &mut Kernel,
        translator: &mut Translator,
    ) -> Result<(), ProbeError> {
        self.detach(tier, translator);
        let group = &mut self.0[usize::from(tier)];
        for old in group.described.drain(..) {
            kernel.retire_site(old.site);
            translator.remove(old.site);
        }
        (group.has_echo, group.planned) = (false, 0);
        for probe in probes.iter().filter(|probe| probe.site.tier == tier) {
            self.add(probe.clone(), modules, kernel, translator)?;
            self.0[usize::from(tier)].planned += 1;
        }
        Ok(())
    }

    pub(super) fn add(
        &mut self,
        probe: Probe,
        modules: &[Module],
        kernel: &mut Kernel,
        translator: &mut Translator,
    ) -> Result<(), ProbeError> {
        let module = &modules[probe.module];
        let site = kernel.add_site(probe.site)?;
        translator.place(site, &probe, module);
        self.0[usize::from(probe.site.tier)].described.push(Described {
            binary: module.binary.clone(),
            bias: module.bias,
            probe,
            site,
        });
        Ok(())
    }

    pub(super) fn has_role(&self, probe: &Probe) -> bool {
        self.0[usize::from(probe.site.tier)]
            .described
            .iter()
            .any(|own| (own.probe.address, &own.probe.role) == (probe.address, &probe.role))
    }

    /// Whether `tiers` can be attached now.
    pub(super) fn is_ready(&mut self, tiers: u8) -> bool {
        [tier::CALLS, tier::LOCKS].into_iter().filter(|tier| tiers & tier != 0).all(|tier| {
            let group = &mut self.0[usize::from(tier)];
            group.has_echo &= !group.closing.is_done();
            !group.has_echo
        })
    }

    /// Places those of the group's probes that are not in yet. Where they go in one at a time,
    /// `may_go_on` is asked after each; the result is its last answer.
    pub(super) fn attach(
        &mut self,
        tier: u8,
        scope: Scope,
        kernel: &mut Kernel,
        mut may_go_on: impl FnMut(&Kernel) -> bool,
    ) -> Result<bool, ProbeError> {
        let group = &mut self.0[usize::from(tier)];
        let at_once = if kernel.is_quick(scope) { usize::MAX } else { 1 };
        for batch in group.described[group.attached..].chunks(at_once) {
            let points: Vec<Point> = batch.iter().filter_map(Described::live_point).collect();
            group.attached += batch.len();
            kernel.attach(&points, scope, &mut group.links)?;
            if at_once == 1 && !may_go_on(kernel) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The hottest go first, and of those never heard from, the newest.
    pub(super) fn detach(&mut self, tier: u8, translator: &Translator) {
        let group = &mut self.0[usize::from(tier)];
        group.links.reverse();
        group
            .links
            .sort_by_key(|link| std::cmp::Reverse(link.site.map(|site| translator.hits(site))));
        group.has_echo |= !group.links.is_empty();
        group.attached = 0;
        group.closing.close(std::mem::take(&mut group.links));
    }

    /// A forked child inherits the breakpoints, and pays for traps that nobody hears. The kernel
    /// takes them out of it whenever any probe at the same place is removed.
    pub(super) fn sweep_children(
        &mut self,
        scope: Scope,
        kernel: &mut Kernel,
    ) -> Result<(), ProbeError> {
        // Probes that are attached singly remove themselves from a child at their first hit.
        if !kernel.is_quick(scope) {
            return Ok(());
        }
        let attached = self
            .0
            .iter()
            .flat_map(|group| &group.described[..group.attached])
            .filter(|own| !own.probe.on_return);
        let points: Vec<Point> = attached.filter_map(|own| own.point(Program::Empty)).collect();
        let mut links = Vec::new();
        let outcome = kernel.attach(&points, scope, &mut links);
        let closing = &mut self.0[usize::from(ALWAYS)].closing;
        closing.is_done();
        closing.close(links);
        outcome
    }

    pub(super) fn remove_all(
        &mut self,
        kernel: &mut Kernel,
        translator: &Translator,
        closing: &mut Closing,
    ) {
        for tier in [tier::LOCKS, tier::CALLS, ALWAYS] {
            self.detach(tier, translator);
            let group = &mut self.0[usize::from(tier)];
            group.described.drain(..).for_each(|old| kernel.retire_site(old.site));
            closing.absorb(&mut group.closing);
        }
    }
}
