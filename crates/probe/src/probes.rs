//! The probes of one process, in groups that go in and come out together.

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use contract_common::tier;
use contractmon_elf::{Binary, Module};

use super::{
    ProbeError,
    backstops::Duty,
    kernel::{Kernel, Program},
    links::{Closing, Link, Point, Scope},
    translate::Translator,
};
use crate::plan::{Backstop, Probe, Role};

/// The group of the loader probes, which are in for as long as the process is watched.
pub(crate) const ALWAYS: u8 = 0;

struct Described {
    binary: Arc<Binary>,
    bias: u64,
    probe: Probe,
    spec_id: u32,
}

impl Described {
    fn point(&self, program: Program) -> Option<Point<'_>> {
        let Self { binary, probe, spec_id, .. } = self;
        Some(Point {
            file: binary.file(),
            offset: binary.file_offset(probe.address)?,
            spec_id: *spec_id,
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
    /// Its links may still fire, under spec ids that are in use. New ones would double every hit.
    has_echo: bool,
}

impl Group {
    /// Where probes go in one at a time, `may_go_on` is asked after each; the result is its last answer.
    fn attach(
        &mut self,
        scope: Scope,
        kernel: &mut Kernel,
        mut may_go_on: impl FnMut(&Kernel) -> bool,
    ) -> Result<bool, ProbeError> {
        let at_once = if kernel.is_quick(scope) { usize::MAX } else { 1 };
        for batch in self.described[self.attached..].chunks(at_once) {
            let points: Vec<Point> = batch.iter().filter_map(Described::live_point).collect();
            self.attached += batch.len();
            kernel.attach(&points, scope, &mut self.links)?;
            if at_once == 1 && !may_go_on(kernel) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The hottest go first, and of those never heard from, the newest.
    fn detach(&mut self, translator: &Translator) {
        self.links.reverse();
        self.links.sort_by_key(|link| {
            std::cmp::Reverse(link.spec_id.map(|spec_id| translator.hits(spec_id)))
        });
        self.has_echo |= !self.links.is_empty();
        self.attached = 0;
        self.closing.close(std::mem::take(&mut self.links));
    }

    fn is_ready(&mut self) -> bool {
        self.has_echo &= !self.closing.is_done();
        !self.has_echo
    }
}

#[derive(Default)]
pub(crate) struct Probes {
    /// Indexed by tier.
    tiers: [Group; 3],
    /// These are contract probes too, but each group comes out by itself while its function is hot.
    backstops: BTreeMap<Backstop, (Group, Duty)>,
}

impl Probes {
    /// The tier's own group, after its backstops.
    fn groups(&mut self, tier: u8) -> impl Iterator<Item = &mut Group> {
        let backstops = self.backstops.values_mut().filter(move |_| tier == tier::CALLS);
        backstops.map(|(group, _)| group).chain([&mut self.tiers[usize::from(tier)]])
    }

    fn in_windows(&self) -> impl Iterator<Item = &Group> {
        let tiers = [tier::CALLS, tier::LOCKS].map(|tier| &self.tiers[usize::from(tier)]);
        self.backstops.values().map(|(group, _)| group).chain(tiers)
    }

    fn all(&self) -> impl Iterator<Item = &Group> {
        self.in_windows().chain([&self.tiers[usize::from(ALWAYS)]])
    }

    pub(crate) fn attached(&self) -> usize {
        self.in_windows().map(|group| group.attached).sum()
    }

    /// The probes that are in: the module of each, and its address in the file. The one at the
    /// program's start is left out, since nothing depends on it once that is past.
    pub(crate) fn placed(&self) -> impl Iterator<Item = (Module, u64)> {
        let attached = self.all().flat_map(|group| &group.described[..group.attached]);
        let placed = attached.filter(|own| own.probe.role != Role::Start);
        placed.map(|own| (Module { binary: own.binary.clone(), bias: own.bias }, own.probe.address))
    }

    /// Whether the tier is for just these probes already.
    pub(crate) fn has(&self, tier: u8, probes: &[Probe], modules: &[Module]) -> bool {
        let group = &self.tiers[usize::from(tier)];
        let wanted = |backstop| {
            probes.iter().filter(move |probe| probe.site.tier == tier && probe.backstop == backstop)
        };
        let is_same = |(own, probe): (&Described, &Probe)| {
            let Module { binary, bias } = &modules[probe.module];
            Arc::ptr_eq(&own.binary, binary)
                && (own.bias, own.probe.address, &own.probe.role)
                    == (*bias, probe.address, &probe.role)
        };
        let backstops = self.backstops.iter().filter(|_| tier == tier::CALLS);
        let groups = || {
            backstops.clone().map(|(key, (group, _))| (Some(*key), group)).chain([(None, group)])
        };
        let planned: usize = groups().map(|(_, group)| group.planned).sum();
        planned == probes.iter().filter(|probe| probe.site.tier == tier).count()
            && groups().all(|(key, group)| {
                wanted(key).count() == group.planned
                    && group.described.iter().zip(wanted(key)).all(is_same)
            })
    }

    /// Takes the tier's probes out, and describes new ones to the kernel without placing them.
    pub(crate) fn replace(
        &mut self,
        tier: u8,
        probes: &[Probe],
        modules: &[Module],
        kernel: &mut Kernel,
        translator: &mut Translator,
    ) -> Result<(), ProbeError> {
        self.detach(tier, translator);
        let mut closing = Closing::default();
        for group in self.groups(tier) {
            for old in group.described.drain(..) {
                kernel.retire_spec(old.spec_id);
                translator.remove(old.spec_id);
            }
            (group.has_echo, group.planned) = (false, 0);
            closing.absorb(&mut group.closing);
        }
        self.tiers[usize::from(tier)].closing.absorb(&mut closing);
        if tier == tier::CALLS {
            self.backstops.clear();
        }
        for probe in probes.iter().filter(|probe| probe.site.tier == tier) {
            self.add(probe.clone(), modules, kernel, translator)?;
            self.group_of(probe).planned += 1;
        }
        Ok(())
    }

    fn group_of(&mut self, probe: &Probe) -> &mut Group {
        let Some(backstop) = probe.backstop else {
            return &mut self.tiers[usize::from(probe.site.tier)];
        };
        let new = || (Group::default(), Duty::new(Instant::now()));
        &mut self.backstops.entry(backstop).or_insert_with(new).0
    }

    pub(crate) fn add(
        &mut self,
        probe: Probe,
        modules: &[Module],
        kernel: &mut Kernel,
        translator: &mut Translator,
    ) -> Result<(), ProbeError> {
        let module = &modules[probe.module];
        let spec_id = kernel.add_spec(probe.site)?;
        translator.place(spec_id, &probe, module);
        let (binary, bias) = (module.binary.clone(), module.bias);
        self.group_of(&probe).described.push(Described { binary, bias, probe, spec_id });
        Ok(())
    }

    pub(crate) fn has_role(&self, probe: &Probe) -> bool {
        let mut described = self.tiers[usize::from(probe.site.tier)].described.iter();
        described.any(|Described { probe: own, .. }| {
            (own.module, own.address, &own.role) == (probe.module, probe.address, &probe.role)
        })
    }

    /// Whether `tiers` can be attached now.
    pub(crate) fn is_ready(&mut self, tiers: u8) -> bool {
        let mut wanted = [tier::CALLS, tier::LOCKS].into_iter().filter(|tier| tiers & tier != 0);
        wanted.all(|tier| self.groups(tier).all(Group::is_ready))
    }

    /// Places those of the tier's probes that are not in yet, but for backstops that are resting.
    /// Where they go in one at a time, `may_go_on` is asked after each; the result is its last answer.
    pub(crate) fn attach(
        &mut self,
        tier: u8,
        scope: Scope,
        kernel: &mut Kernel,
        mut may_go_on: impl FnMut(&Kernel) -> bool,
    ) -> Result<bool, ProbeError> {
        for (group, duty) in self.backstops.values_mut().filter(|_| tier == tier::CALLS) {
            if !duty.is_resting()
                && group.is_ready()
                && !group.attach(scope, kernel, &mut may_go_on)?
            {
                return Ok(false);
            }
        }
        self.tiers[usize::from(tier)].attach(scope, kernel, may_go_on)
    }

    pub(crate) fn detach(&mut self, tier: u8, translator: &Translator) {
        self.groups(tier).for_each(|group| group.detach(translator));
    }

    /// Takes out the backstops of hot functions. The next [`attach`](Self::attach) puts back those
    /// whose rest is over.
    pub(crate) fn tend_backstops(&mut self, translator: &mut Translator) {
        let now = Instant::now();
        for (backstop, (group, duty)) in &mut self.backstops {
            duty.update(group.described.iter().map(|own| translator.hits(own.spec_id)).sum(), now);
            if duty.is_resting() && group.attached > 0 {
                translator.note_rest(*backstop);
                group.detach(translator);
            }
        }
    }

    /// Keeps a backstop in for good. Returns whether that is news, and it has been out before.
    pub(crate) fn pin(&mut self, backstop: Backstop) -> bool {
        self.backstops.get_mut(&backstop).is_some_and(|(_, duty)| duty.pin())
    }

    /// A forked child inherits the breakpoints, and pays for traps that nobody hears. The kernel
    /// takes them out of it whenever any probe at the same place is removed.
    pub(crate) fn sweep_children(
        &mut self,
        scope: Scope,
        kernel: &mut Kernel,
    ) -> Result<(), ProbeError> {
        // Probes that are attached singly remove themselves from a child at their first hit.
        if !kernel.is_quick(scope) {
            return Ok(());
        }
        let attached = self
            .all()
            .flat_map(|group| &group.described[..group.attached])
            .filter(|own| !own.probe.on_return);
        let points: Vec<Point> = attached.filter_map(|own| own.point(Program::Empty)).collect();
        let mut links = Vec::new();
        let outcome = kernel.attach(&points, scope, &mut links);
        let closing = &mut self.tiers[usize::from(ALWAYS)].closing;
        closing.is_done();
        closing.close(links);
        outcome
    }

    /// Takes all probes out but keeps their descriptions. `closing` waits for the kernel.
    pub(crate) fn detach_all(&mut self, translator: &Translator, closing: &mut Closing) {
        for tier in [tier::LOCKS, tier::CALLS, ALWAYS] {
            self.detach(tier, translator);
            self.groups(tier).for_each(|group| closing.absorb(&mut group.closing));
        }
    }

    pub(crate) fn remove_all(
        &mut self,
        kernel: &mut Kernel,
        translator: &Translator,
        closing: &mut Closing,
    ) {
        for tier in [tier::LOCKS, tier::CALLS, ALWAYS] {
            for group in self.groups(tier) {
                group.detach(translator);
                group.described.drain(..).for_each(|old| kernel.retire_spec(old.spec_id));
                closing.absorb(&mut group.closing);
            }
        }
    }
}
