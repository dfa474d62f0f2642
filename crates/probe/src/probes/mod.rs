//! The probes of one process, in groups that go in and come out together.
//!
//! A link can only be closed whole, and each takes a descriptor and, to close, a thread. So all
//! contract probes start in one common group, and a function gets its own only when the budget has to
//! treat it [apart].

mod apart;
mod group;

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use contract_common::tier;
use contractmon_core::trace::Sight;
use contractmon_elf::{Binary, Module};

use self::group::{Described, Group};
use super::{
    ProbeError,
    backstops::Duty,
    kernel::{Kernel, Program},
    links::{Closing, Point, Scope},
    translate::Translator,
};
use crate::plan::{Backstop, Probe, Role};

/// The group of the loader probes, which are in for as long as the process is watched.
pub(crate) const ALWAYS: u8 = 0;

/// What a group is for. They are attached in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Purpose {
    /// It comes out by itself while its function is hot.
    Backstop(Backstop),
    /// All of a tier's probes that no other group has.
    Tier(u8),
    /// A callee's own probes.
    Whole(usize),
    /// The probes at a callee's cold callers.
    ColdSites(usize),
}

impl Purpose {
    fn tier(self) -> u8 {
        if let Self::Tier(tier) = self { tier } else { tier::CALLS }
    }
}

/// What tells one planned probe from another.
struct Planned {
    binary: Arc<Binary>,
    bias: u64,
    probe: Probe,
}

#[derive(Default)]
pub(crate) struct Probes {
    groups: BTreeMap<Purpose, Group>,
    duties: BTreeMap<Backstop, Duty>,
    /// Indexed by tier. The groups also have probes that were learnt.
    planned: [Vec<Planned>; 3],
    /// How much of each callee is to be seen. Those beyond the end are seen whole.
    chosen: Vec<Sight>,
    /// For each callee, whether its calls are to bring their stacks.
    with_stacks: Vec<bool>,
    /// The spec ids that contract probes have had before, which the translator still knows.
    former_ids: Vec<u32>,
    /// For the links of groups that are gone, and for those that sweep.
    closing: Closing,
}

impl Probes {
    fn of_tier(&mut self, tier: u8) -> impl Iterator<Item = &mut Group> {
        self.groups
            .iter_mut()
            .filter(move |(purpose, _)| purpose.tier() == tier)
            .map(|(_, group)| group)
    }

    fn all_attached(&self) -> impl Iterator<Item = &Described> {
        self.groups.values().flat_map(|group| &group.described[..group.attached])
    }

    /// The loader's probes are not counted.
    pub(crate) fn attached(&self) -> usize {
        let in_windows = self.groups.iter().filter(|(purpose, _)| purpose.tier() != ALWAYS);
        in_windows.map(|(_, group)| group.attached).sum()
    }

    /// The probes that are in: the module of each, and its address in the file. The one at the
    /// program's start is left out, since nothing depends on it once that is past.
    pub(crate) fn placed(&self) -> impl Iterator<Item = (Module, u64)> {
        let placed = self.all_attached().filter(|own| own.probe.role != Role::Start);
        placed.map(|own| (Module { binary: own.binary.clone(), bias: own.bias }, own.probe.address))
    }

    /// Whether the tier is for just these probes already.
    pub(crate) fn has(&self, tier: u8, probes: &[Probe], modules: &[Module]) -> bool {
        let planned = &self.planned[usize::from(tier)];
        let wanted = || probes.iter().filter(|probe| probe.site.tier == tier);
        let is_same = |(own, probe): (&Planned, &Probe)| {
            let Module { binary, bias } = &modules[probe.module];
            Arc::ptr_eq(&own.binary, binary)
                && (own.bias, own.probe.address, &own.probe.role, own.probe.backstop)
                    == (*bias, probe.address, &probe.role, probe.backstop)
        };
        planned.len() == wanted().count() && planned.iter().zip(wanted()).all(is_same)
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
        for (_, mut group) in self.groups.extract_if(.., |purpose, _| purpose.tier() == tier) {
            group.retire(kernel, translator).iter().for_each(|old| translator.remove(old.spec_id));
            self.closing.absorb(&mut group.closing);
        }
        if tier == tier::CALLS {
            self.forget_former_ids(translator);
            (self.duties, self.chosen, self.with_stacks) = Default::default();
        }
        self.planned[usize::from(tier)].clear();
        for probe in probes.iter().filter(|probe| probe.site.tier == tier) {
            self.add(probe.clone(), modules, kernel, translator)?;
            let Module { binary, bias } = modules[probe.module].clone();
            self.planned[usize::from(tier)].push(Planned { binary, bias, probe: probe.clone() });
        }
        Ok(())
    }

    fn purpose_of(&self, probe: &Probe) -> Purpose {
        match (probe.backstop, probe.role.callee()) {
            (Some(backstop), _) => Purpose::Backstop(backstop),
            (_, Some(callee)) if probe.is_at_cold_site => Purpose::ColdSites(callee),
            (_, Some(callee)) if self.groups.contains_key(&Purpose::Whole(callee)) => {
                Purpose::Whole(callee)
            }
            _ => Purpose::Tier(probe.site.tier),
        }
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
        if let Some(backstop) = probe.backstop {
            let duty = if probe.is_deferred { Duty::deferred() } else { Duty::new(Instant::now()) };
            self.duties.entry(backstop).or_insert(duty);
        }
        let (binary, bias) = (module.binary.clone(), module.bias);
        let group = self.groups.entry(self.purpose_of(&probe)).or_default();
        group.described.push(Described { binary, bias, probe, spec_id });
        Ok(())
    }

    pub(crate) fn has_role(&self, probe: &Probe) -> bool {
        let mut described =
            self.groups.get(&self.purpose_of(probe)).into_iter().flat_map(|group| &group.described);
        described.any(|Described { probe: own, .. }| {
            (own.module, own.address, &own.role) == (probe.module, probe.address, &probe.role)
        })
    }

    /// Whether `tiers` can be attached now.
    pub(crate) fn is_ready(&mut self, tiers: u8) -> bool {
        let mut wanted = [tier::CALLS, tier::LOCKS].into_iter().filter(|tier| tiers & tier != 0);
        wanted.all(|tier| self.of_tier(tier).all(Group::is_ready))
    }

    /// Places those of the tier's probes that are chosen and not in yet, but for backstops that are resting.
    /// Where they go in one at a time, `may_go_on` is asked after each; the result is its last answer.
    pub(crate) fn attach(
        &mut self,
        tier: u8,
        scope: Scope,
        kernel: &mut Kernel,
        mut may_go_on: impl FnMut(&Kernel) -> bool,
    ) -> Result<bool, ProbeError> {
        let is_due = |(purpose, group): &(&Purpose, &Group)| {
            let is_resting =
                matches!(purpose, Purpose::Backstop(own) if self.duties[own].is_resting());
            purpose.tier() == tier
                && group.attached < group.described.len()
                && self.is_chosen(**purpose)
                && !is_resting
        };
        let due: Vec<Purpose> =
            self.groups.iter().filter(is_due).map(|(&purpose, _)| purpose).collect();
        for purpose in due {
            let Some(group) = self.groups.get_mut(&purpose) else { continue };
            let first_new = group.attached;
            if matches!(purpose, Purpose::Backstop(_)) && !group.is_ready() {
                continue;
            }
            if !group.attach(scope, kernel, &mut may_go_on)? {
                return Ok(false);
            }
            self.keep_exits_first(purpose, first_new, scope, kernel)?;
        }
        Ok(true)
    }

    pub(crate) fn detach(&mut self, tier: u8, translator: &Translator) {
        self.of_tier(tier).for_each(|group| group.detach(translator));
    }

    /// Takes out the backstops of hot functions. The next [`attach`](Self::attach) puts back those
    /// whose rest is over.
    pub(crate) fn tend_backstops(&mut self, translator: &mut Translator) {
        let now = Instant::now();
        for (&backstop, duty) in &mut self.duties {
            let Some(group) = self.groups.get_mut(&Purpose::Backstop(backstop)) else { continue };
            if let Backstop::Returns(callee) = backstop {
                duty.note_use(translator.was_called(callee), now);
            }
            duty.update(group.described.iter().map(|own| translator.hits(own.spec_id)).sum(), now);
            if duty.is_resting() {
                translator.note_rest(backstop);
                group.detach(translator);
            }
        }
    }

    /// Keeps a backstop in for good. Returns whether that is news, and it has been out before.
    pub(crate) fn pin(&mut self, backstop: Backstop) -> bool {
        self.duties.get_mut(&backstop).is_some_and(Duty::pin)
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
        let attached = self.all_attached().filter(|own| !own.probe.on_return);
        let points: Vec<Point> = attached.filter_map(|own| own.point(Program::Empty)).collect();
        let mut links = Vec::new();
        let outcome = kernel.attach(&points, scope, &mut links);
        self.closing.is_done();
        self.closing.close(links);
        outcome
    }

    /// Takes all probes out but keeps their descriptions. `closing` waits for the kernel.
    pub(crate) fn detach_all(&mut self, translator: &Translator, closing: &mut Closing) {
        for tier in [tier::LOCKS, tier::CALLS, ALWAYS] {
            self.detach(tier, translator);
            self.of_tier(tier).for_each(|group| closing.absorb(&mut group.closing));
        }
        closing.absorb(&mut self.closing);
    }

    pub(crate) fn remove_all(
        &mut self,
        kernel: &mut Kernel,
        translator: &Translator,
        closing: &mut Closing,
    ) {
        self.detach_all(translator, closing);
        self.groups.values_mut().for_each(|group| drop(group.retire(kernel, translator)));
    }
}
