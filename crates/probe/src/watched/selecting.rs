//! Puts in and takes out the probes of single functions, while the rest stay watched.

use contract_common::tier;
use contractmon_core::{
    budget::{Allocation, Selection},
    trace::Sight,
};

use super::{Surroundings, WatchedProcess};
use crate::ProbeError;

/// Setting a function apart costs every clause a short gap, so others that have been hit this often
/// go along in case they turn out hot too.
const HITS_TO_GO_ALONG: u64 = 20;

/// The callers of a function that is too hot to watch whole.
#[derive(Default)]
pub(super) struct Callers {
    /// Return addresses. A site that has been hot once is only ever sampled.
    hot: Vec<u64>,
    probed: Vec<u64>,
}

impl WatchedProcess {
    /// Every function of the plan, with or without the locks.
    pub(super) fn whole_selection(&self, locks: bool) -> Selection {
        let count = self.plan.as_ref().map_or(0, |plan| plan.callees.len());
        Selection { functions: vec![Sight::Whole; count], locks }
    }

    /// Brings the probes as near to the budget's selection as the kernel allows for now.
    pub(super) fn follow_selection(&mut self, around: &mut Surroundings) -> Result<(), ProbeError> {
        self.split_hot_functions(around)?;
        let Some(wanted) = self.allocation.as_ref().map(Allocation::selection) else {
            return Ok(());
        };
        self.select(wanted, around)
    }

    fn select(&mut self, wanted: Selection, around: &mut Surroundings) -> Result<(), ProbeError> {
        let is_running = |own: &Self| own.tiers != 0 && !own.translator.is_suspended();
        if wanted == self.selection && is_running(self) {
            return Ok(());
        }
        let limited = |callee: usize| wanted.functions[callee] != Sight::Whole;
        if self.probes.has_in_common(limited) {
            self.close_window(around.kernel)?;
            let hits = self.translator.hits_by_callee();
            let goes = |callee: usize| limited(callee) || hits[callee] >= HITS_TO_GO_ALONG;
            self.probes.set_apart(goes, around.kernel, &mut self.translator)?;
        }
        let Some(ready) = self.probes.ready_part_of(&wanted) else {
            self.retry_soon();
            return Ok(());
        };
        if ready == self.selection && is_running(self) {
            return Ok(());
        }
        self.refuse_shadow_stacks()?;
        let count = self.probes.attached();
        self.probes.choose(&ready.functions, &self.needing_stacks(&ready), around.kernel);
        let tiers = if ready.locks { tier::ALL } else { tier::CALLS };
        for tier in [tier::CALLS, tier::LOCKS].into_iter().filter(|tier| tiers & tier != 0) {
            self.probes.attach(tier, self.scope, around.kernel, |_| true)?;
        }
        if self.probes.attached() > count && !self.confirm_probes(around)? {
            return self.turn_off(tier::ALL, around.kernel);
        }
        self.open_window(ready, around)?;
        self.probes.detach_unchosen(around.kernel, &self.translator);
        if tiers & tier::LOCKS == 0 {
            self.probes.detach(tier::LOCKS, &self.translator);
        }
        Ok(())
    }

    /// For each function, whether its calls may be inside a hidden one, which only the stack can show.
    fn needing_stacks(&self, selection: &Selection) -> Vec<bool> {
        let mut needing = vec![false; selection.functions.len()];
        for needs in self.plan.iter().flat_map(|plan| &plan.demands.clauses) {
            let least = needs.functions.iter().map(|&callee| selection.functions[callee]).min();
            if least == Some(Sight::ColdSites) {
                needs.functions.iter().for_each(|&callee| needing[callee] = true);
            }
        }
        needing
    }

    /// Describes probes for the cold callers of the functions that the budget asks about.
    fn split_hot_functions(&mut self, around: &mut Surroundings) -> Result<(), ProbeError> {
        let (Some(plan), Some(allocation)) = (self.plan.clone(), &mut self.allocation) else {
            return Ok(());
        };
        let requests = allocation.take_split_requests().into_iter();
        let requests: Vec<_> =
            requests.map(|callee| (callee, allocation.cold_share_of(callee))).collect();
        for (callee, cold_share) in requests {
            let mut sites = plan.call_sites(&self.modules, callee);
            let is_new = !self.callers.contains_key(&callee);
            let callers = self.callers.entry(callee).or_default();
            sites.retain(|site| !callers.hot.contains(site));
            let calls = self.translator.take_calls_by_site(callee);
            let newly_hot = hottest(&sites, &calls, cold_share);
            if newly_hot.is_empty() && !is_new {
                continue;
            }
            sites.retain(|site| !newly_hot.contains(site));
            callers.hot.extend(newly_hot);
            let (probes, probed) = plan.cold_site_probes(&self.modules, callee, &sites);
            let gone = std::mem::replace(&mut callers.probed, probed.clone());
            if probes.is_empty() && gone.is_empty() {
                continue;
            }
            if self.selection.functions.get(callee) == Some(&Sight::ColdSites) {
                let mut without = self.selection.clone();
                without.functions[callee] = Sight::Nothing;
                self.select(without, around)?;
            }
            self.translator.set_cold_sites(&gone, &probed);
            self.probes.replace_cold_sites(
                callee,
                probes,
                &self.modules,
                around.kernel,
                &mut self.translator,
            )?;
            self.allocation.iter_mut().for_each(|allocation| allocation.split(callee));
        }
        Ok(())
    }
}

/// The fewest of `sites` without which the others made at most `cold_share` of the `calls`.
fn hottest(sites: &[u64], calls: &[(u64, u64)], cold_share: f64) -> Vec<u64> {
    let allowed = cold_share * calls.iter().map(|&(_, count)| count).sum::<u64>() as f64;
    let mut own: Vec<_> = calls.iter().filter(|(site, _)| sites.contains(site)).collect();
    own.sort_by_key(|&&(_, count)| count);
    let mut total = 0;
    let is_cold = |&&(_, count): &&(u64, u64)| {
        total += count;
        total as f64 <= allowed || total <= FEW_CALLS
    };
    own.into_iter().skip_while(is_cold).map(|&(site, _)| site).collect()
}

/// In a short window, so few calls do not show that a site is hot.
const FEW_CALLS: u64 = 8;

#[cfg(test)]
mod tests {
    use super::hottest;

    #[test]
    fn the_busiest_sites_go_until_the_rest_fit() {
        let calls = [(1, 9000), (2, 800), (3, 150), (4, 40), (5, 10)];
        assert_eq!(hottest(&[1, 2, 3, 4, 5, 6], &calls, 0.02), [2, 1]);
        assert_eq!(hottest(&[2, 3, 4, 5], &calls, 0.5), [0; 0]);
        assert_eq!(hottest(&[1, 2], &[(1, 500), (2, 3)], 0.001), [1]);
    }
}
