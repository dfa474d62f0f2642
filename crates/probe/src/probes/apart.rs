//! The groups of single functions, which the budget turns on and off while the rest stay in.

use contract_common::{spec_flag, tier};
use contractmon_core::{budget::Selection, trace::Sight};
use contractmon_elf::Module;
use rustc_hash::FxHashSet;

use super::{Described, Group, Probes, Purpose};
use crate::{
    ProbeError,
    kernel::Kernel,
    links::{Point, Scope},
    plan::{Probe, Role},
    translate::Translator,
};

const COMMON: Purpose = Purpose::Tier(tier::CALLS);

impl Probes {
    pub(super) fn is_chosen(&self, purpose: Purpose) -> bool {
        let sight = |callee: usize| self.chosen.get(callee).copied().unwrap_or(Sight::Whole);
        match purpose {
            Purpose::Tier(_) => true,
            Purpose::Backstop(backstop) => sight(backstop.callee()) == Sight::Whole,
            Purpose::Whole(callee) => sight(callee) == Sight::Whole,
            Purpose::ColdSites(callee) => sight(callee) == Sight::ColdSites,
        }
    }

    /// Whether any of these callees has probes in the common group.
    pub(crate) fn has_in_common(&self, is_meant: impl Fn(usize) -> bool) -> bool {
        let mut common = self.groups.get(&COMMON).into_iter().flat_map(|group| &group.described);
        common.any(|own| own.probe.role.callee().is_some_and(&is_meant))
    }

    /// Gives these callees groups of their own. The whole common group comes out for that, so no
    /// window may be open. Its probes get new spec ids, and so can go back in at once.
    pub(crate) fn set_apart(
        &mut self,
        is_meant: impl Fn(usize) -> bool,
        kernel: &mut Kernel,
        translator: &mut Translator,
    ) -> Result<(), ProbeError> {
        for mut own in self.groups.entry(COMMON).or_default().retire(kernel, translator) {
            let former = std::mem::replace(&mut own.spec_id, kernel.add_spec(own.probe.site)?);
            translator.renumber(former, own.spec_id);
            self.former_ids.push(former);
            let callee = own.probe.role.callee().filter(|&callee| is_meant(callee));
            self.groups
                .entry(callee.map_or(COMMON, Purpose::Whole))
                .or_default()
                .described
                .push(own);
        }
        Ok(())
    }

    /// Describes the probes at a callee's cold callers, in place of any that it had.
    pub(crate) fn replace_cold_sites(
        &mut self,
        callee: usize,
        probes: Vec<Probe>,
        modules: &[Module],
        kernel: &mut Kernel,
        translator: &mut Translator,
    ) -> Result<(), ProbeError> {
        let old =
            self.groups.entry(Purpose::ColdSites(callee)).or_default().retire(kernel, translator);
        self.former_ids.extend(old.iter().map(|own| own.spec_id));
        probes.into_iter().try_for_each(|probe| self.add(probe, modules, kernel, translator))
    }

    pub(super) fn forget_former_ids(&mut self, translator: &mut Translator) {
        // The kernel may since have given one of them to a probe that stays.
        let described = self.groups.values().flat_map(|group| &group.described);
        let in_use: FxHashSet<u32> = described.map(|own| own.spec_id).collect();
        self.former_ids
            .drain(..)
            .filter(|id| !in_use.contains(id))
            .for_each(|id| translator.remove(id));
    }

    /// `wanted`, less the groups whose last links are still being closed. `None` if the common group is one.
    pub(crate) fn ready_part_of(&mut self, wanted: &Selection) -> Option<Selection> {
        let mut is_ready = |purpose| self.groups.get_mut(&purpose).is_none_or(Group::is_ready);
        let functions = wanted.functions.iter().enumerate().map(|(callee, &sight)| match sight {
            Sight::Whole if is_ready(Purpose::Whole(callee)) => sight,
            Sight::ColdSites if is_ready(Purpose::ColdSites(callee)) => sight,
            _ => Sight::Nothing,
        });
        let functions = functions.collect();
        let locks = wanted.locks && is_ready(Purpose::Tier(tier::LOCKS));
        is_ready(COMMON).then_some(Selection { functions, locks })
    }

    /// Says what [`attach`](Self::attach) is to place, and which callees' calls are to bring stacks.
    pub(crate) fn choose(&mut self, sights: &[Sight], with_stacks: &[bool], kernel: &mut Kernel) {
        (self.chosen, self.with_stacks) = (sights.to_vec(), with_stacks.to_vec());
        self.mark_stacks(true, kernel);
    }

    /// Takes out what the last [`choose`](Self::choose) did not want. Its window must have begun.
    pub(crate) fn detach_unchosen(&mut self, kernel: &mut Kernel, translator: &Translator) {
        let unchosen: Vec<Purpose> =
            self.groups.keys().copied().filter(|&own| !self.is_chosen(own)).collect();
        let groups = self.groups.iter_mut().filter(|(purpose, _)| unchosen.contains(purpose));
        groups.for_each(|(_, group)| group.detach(translator));
        self.mark_stacks(false, kernel);
    }

    /// Sets the flag on the entries that should have it, or clears it on those that should not.
    fn mark_stacks(&mut self, sets: bool, kernel: &mut Kernel) {
        let chosen: Vec<bool> =
            self.groups.keys().map(|&purpose| self.is_chosen(purpose)).collect();
        for (group, is_chosen) in self.groups.values_mut().zip(chosen) {
            for Described { probe, spec_id, .. } in &mut group.described {
                if let Role::Entry { callee, .. } = probe.role
                    && (probe.is_at_cold_site
                        || is_chosen && self.with_stacks.get(callee) == Some(&true))
                        == sets
                    && (probe.site.flags & spec_flag::WITH_STACK != 0) != sets
                {
                    probe.site.flags ^= spec_flag::WITH_STACK;
                    kernel.set_spec(*spec_id, probe.site);
                }
            }
        }
    }

    /// Of probes on one instruction the last attached fires first, and another group's exit may have
    /// slid to a `call` on which this group has just put an entry. So that exit is placed once more.
    pub(super) fn keep_exits_first(
        &mut self,
        purpose: Purpose,
        first_new: usize,
        scope: Scope,
        kernel: &mut Kernel,
    ) -> Result<(), ProbeError> {
        let place = |own: &Described| own.probe.address.wrapping_add(own.bias);
        let new = self.groups[&purpose].described[first_new..].iter();
        let entries = new.filter(|own| matches!(own.probe.role, Role::Entry { .. }));
        let entries: FxHashSet<u64> = entries.map(place).collect();
        let others =
            self.groups.iter().filter(|(other, _)| **other != purpose && self.is_chosen(**other));
        let others = others.flat_map(|(_, group)| &group.described[..group.attached]);
        let exits = others.filter(|own| {
            matches!(own.probe.role, Role::Exit { returns_to: Some(_), .. })
                && entries.contains(&place(own))
        });
        let points: Vec<Point> = exits.filter_map(Described::live_point).collect();
        let mut links = Vec::new();
        let outcome = kernel.attach(&points, scope, &mut links);
        self.groups.entry(purpose).or_default().links.append(&mut links);
        outcome
    }
}
