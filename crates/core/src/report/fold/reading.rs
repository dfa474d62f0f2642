//! Reads one violation: where its two sides are at home, and which locks are meant for them.

use std::sync::Arc;

use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use super::{
    bugs::Known,
    home::Home,
    sites::{Sites, Way},
};
use crate::{
    contract::{Contracts, Rule, demangle},
    detect::{Callees, Cause, HeldLock, Instance, Violation},
    trace::{MAX_SITES, SiteId},
};

/// All that a violation's fate depends on, as numbers that are cheap to hash.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Shape(SmallVec<[u64; 12]>);

impl Shape {
    #[inline]
    pub(super) fn of(violation: &Violation) -> Self {
        let number = |site: Option<SiteId>| site.unwrap_or(SiteId::MAX);
        let mut numbers = SmallVec::new();
        let mut add = |high: u32, low: u32| numbers.push(u64::from(high) << 32 | u64::from(low));
        add(violation.clause as u32, violation.evidence as u32);
        for side in [Some(&*violation.target), violation.spoiler()].into_iter().flatten() {
            add(side.calls.len() as u32, side.first().locks.len() as u32);
            for call in &side.calls {
                add(call.callee, number(call.site));
            }
            for held in &side.first().locks {
                add(number(held.site), u32::from(excludes_throughout(side, held)));
            }
        }
        if let Cause::Broken(breakage) = &violation.cause {
            add(number(breakage.held.site), number(breakage.site));
        }
        Self(numbers)
    }
}

/// Whether the lock is held for writing, and without a break, over all of a side's calls.
pub(super) fn excludes_throughout(side: &Instance, held: &HeldLock) -> bool {
    !held.shared
        && side.calls.iter().all(|call| call.locks.iter().any(|later| later.since == held.since))
}

/// One side of a violation.
#[derive(Clone)]
pub(super) struct Party {
    pub(super) known: Known,
    /// One for each call.
    pub(super) ways: Vec<Arc<Way>>,
    /// A lock that its home takes and holds throughout, as an index into its first call's locks.
    pub(super) own_lock: Option<usize>,
    /// It has such a lock, or had one when locks were last watched.
    pub(super) is_protected: bool,
}

/// A violation, read.
pub(super) struct Reading {
    pub(super) target: Party,
    pub(super) spoiler: Option<Party>,
    /// For `serial`: `target` is the violation's spoiler, and the reverse.
    pub(super) is_swapped: bool,
}

/// Reads violations, and remembers which sites were seen under a lock of their own.
#[derive(Default)]
pub(super) struct Reader {
    pub(super) sites: Sites,
    protected: FxHashSet<SiteId>,
}

impl Reader {
    pub(super) fn read(
        &mut self,
        violation: &Violation,
        contracts: &Contracts,
        callees: &Callees,
    ) -> Reading {
        let mut target = self.party(&violation.target, callees, None);
        let rule = &contracts.clauses[violation.clause].rule;
        match (&violation.cause, rule) {
            (Cause::Spoiler(other), Rule::Serial { writes, .. }) => {
                let other = self.party(other, callees, None);
                let functions = contracts.functions_matching(&demangle(&target.known.callees[0]));
                // The detector puts a read first, so the other call is always a write.
                let target_writes = writes.iter().any(|call| functions.contains(&call.function));
                let is_swapped = precedence(&other, true) < precedence(&target, target_writes);
                let (target, other) = if is_swapped { (other, target) } else { (target, other) };
                return Reading { target, spoiler: Some(other), is_swapped };
            }
            (Cause::Spoiler(spoiler), _) => {
                let spoiler = self.party(spoiler, callees, Some(&target.known.home));
                return Reading { target, spoiler: Some(spoiler), is_swapped: false };
            }
            // The fault is in the critical section, and not in the call that showed the object.
            (Cause::Broken(breakage), _) => {
                let ends = [breakage.held.site, breakage.site].map(|site| self.sites.way(site));
                target.known.home = Home::of_calls(&ends[0], &ends[1]);
                target.ways.extend(ends);
            }
            (Cause::Unguarded { .. }, _) => {}
        }
        Reading { target, spoiler: None, is_swapped: false }
    }

    /// `target` is given for a spoiler.
    fn party(&mut self, side: &Instance, callees: &Callees, target: Option<&Home>) -> Party {
        let ways: Vec<_> = side.calls.iter().map(|call| self.sites.way(call.site)).collect();
        let home = match (&ways[..], target) {
            ([first, .., last], _) => Home::of_calls(first, last),
            (_, Some(target)) => Home::of_call(&ways[0]).outside_wrappers_of(target),
            (_, None) => Home::of_call(&ways[0]),
        };
        let locks = &side.first().locks;
        let own_lock = locks.iter().rposition(|held| {
            excludes_throughout(side, held) && home.takes(&self.sites.way(held.site))
        });
        // A budget turns the lock probes off at times, which must not move the blame.
        let site = side.first().site.filter(|_| home.is_sure);
        if own_lock.is_some() && self.protected.len() < MAX_SITES {
            self.protected.extend(site);
        }
        let was_protected = locks.is_empty() && site.is_some_and(|at| self.protected.contains(&at));
        let callees =
            [side.first().callee, side.last().callee].map(|id| callees.name(id).to_owned());
        let is_protected = own_lock.is_some() || was_protected;
        let known = Known { home, callees, is_sequence: ways.len() > 1 };
        Party { known, ways, own_lock, is_protected }
    }
}

/// The side of a `serial` pair for which this is less is the finding's home. None of it depends on
/// which call came first.
fn precedence(party: &Party, writes: bool) -> impl Ord + use<> {
    let Known { home, callees, .. } = &party.known;
    (!home.is_sure, party.is_protected, writes, home.keys(), callees[0].clone())
}
