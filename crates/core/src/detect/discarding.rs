//! The discarding algorithm: the few instances, for one binding, that can still be in a violation.
//!
//! It is that of Dias et al., *Verifying Concurrent Programs Using Contracts* (2017). A target and
//! a spoiler of different threads violate a contract if the spoiler could run wholly inside the
//! target. It could, unless its start happens before the target's start, or the target's end
//! happens before its end. Each pair is judged when the later of the two ends, so the earlier one
//! has to be kept. Most need not be kept for long, because a newer one can stand in for them:
//!
//! - **A thread's last spoiler stands in for its earlier ones.** Against a target that has yet to
//!   end, only the spoiler's start matters, and a later start is less likely to happen before the
//!   target's.
//! - **A thread's last target stands in for its earlier ones,** since a later end is less likely
//!   to happen before a spoiler's. The exception is a spoiler that is still running, and whose
//!   start happens before the newer target's start but not the older one's. It can violate only the
//!   older target, which is kept for it. The paper calls these PV.
//! - **Instances that happen before newer ones of other threads go too,** for the same reasons.
//!   So a rightly locked program leaves only a few, however many threads it has.
//!
//! Where a clause's `where` compares a target's values with a spoiler's, an instance stands in only
//! for those of its own thread that have the same values.
//!
//! A discarded instance may have been in a violation, but then so is the one that stands in for
//! it. Counts of violations are therefore lower bounds.

use std::{
    collections::VecDeque,
    rc::{Rc, Weak},
};

use super::{
    Evidence,
    call::{Call, Instance},
    clock::{Epoch, Moment, Slot, Stamp},
    table::Weigh,
};
use crate::contract::VariableSet;

/// For each thread and side. Discarding normally leaves one.
const MAX_KEPT: usize = 64;

trait Order {
    fn precedes(earlier: Moment, later: &Stamp) -> bool;
}

struct InTrace;
struct HappensBefore;

impl Order for InTrace {
    fn precedes(earlier: Moment, later: &Stamp) -> bool {
        earlier.position < later.moment.position
    }
}

impl Order for HappensBefore {
    fn precedes(earlier: Moment, later: &Stamp) -> bool {
        later.knows(earlier)
    }
}

/// The strongest evidence under which `earlier` does not precede `later`.
pub(super) fn unordered(earlier: Moment, later: &Stamp, predict: bool) -> Option<Evidence> {
    if !InTrace::precedes(earlier, later) {
        Some(Evidence::Observed)
    } else {
        (predict && !HappensBefore::precedes(earlier, later)).then_some(Evidence::Predicted)
    }
}

struct Kept {
    /// A spoiler's start, or a target's end.
    moment: Moment,
    instance: Rc<Instance>,
}

impl Kept {
    #[inline(always)]
    fn agrees_on(&self, other: &Self, tied: VariableSet) -> bool {
        tied == 0 || self.instance.binding.agrees_on(&other.instance.binding, tied)
    }
}

/// The finished instances of one clause and binding. Both lists are
/// in order of slot, then of age.
#[derive(Default)]
pub(super) struct KeptInstances {
    spoilers: Vec<Kept>,
    /// Each thread's last target, and before it any that a running spoiler still needs.
    targets: Vec<Kept>,
}

impl Weigh for KeptInstances {
    fn weight(&self) -> usize {
        self.spoilers.iter().chain(&self.targets).map(|kept| kept_bytes(&kept.instance)).sum()
    }
}

/// A list starts with room for four.
fn kept_bytes(instance: &Instance) -> usize {
    4 * size_of::<Kept>() + instance.bytes()
}

fn own_range(list: &[Kept], slot: Slot) -> std::ops::Range<usize> {
    debug_assert!(list.is_sorted_by_key(|kept| kept.moment.slot), "the search needs this order");
    let start = list.partition_point(|kept| kept.moment.slot < slot);
    start..start + list[start..].iter().take_while(|kept| kept.moment.slot == slot).count()
}

/// What remembering an instance cost.
#[derive(Default)]
pub(super) struct Cost {
    pub(super) bytes: usize,
    pub(super) evictions: u64,
}

fn push(list: &mut Vec<Kept>, kept: Kept) -> Cost {
    let own = own_range(list, kept.moment.slot);
    let bytes = kept_bytes(&kept.instance);
    list.insert(own.end, kept);
    if own.len() < MAX_KEPT {
        return Cost { bytes, evictions: 0 };
    }
    list.remove(own.start);
    Cost { bytes: 0, evictions: 1 }
}

impl KeptInstances {
    /// The spoilers that a target, ending now, is violated by. They have ended, so only their
    /// starts matter.
    pub(super) fn spoilers_inside<'a>(
        &'a self,
        start: &'a Stamp,
        predict: bool,
    ) -> impl Iterator<Item = (Evidence, &'a Rc<Instance>)> {
        let others = self.spoilers.iter().filter(|kept| kept.moment.slot != start.moment.slot);
        others
            .filter_map(move |kept| Some((unordered(kept.moment, start, predict)?, &kept.instance)))
    }

    /// The targets that a spoiler, ending now, could have got inside. They ended first in the
    /// trace, so this can only be a prediction.
    pub(super) fn targets_around<'a>(
        &'a self,
        start: Moment,
        end: &'a Stamp,
    ) -> impl Iterator<Item = &'a Rc<Instance>> {
        let violated = move |kept: &&Kept| {
            !HappensBefore::precedes(kept.moment, end)
                && !HappensBefore::precedes(start, &kept.instance.first().start)
        };
        self.targets.iter().filter(violated).map(|kept| &kept.instance)
    }

    /// Other threads' spoilers that began before a target, which ends now, and ended inside it.
    pub(super) fn spoilers_across(&self, start: Moment) -> impl Iterator<Item = &Rc<Instance>> {
        let is_across = move |kept: &&Kept| {
            kept.moment.slot != start.slot
                && (kept.moment.position..kept.instance.last().end.position)
                    .contains(&start.position)
        };
        self.spoilers.iter().filter(is_across).map(|kept| &kept.instance)
    }

    /// Other threads' targets that have ended since a spoiler began.
    pub(super) fn targets_since(&self, start: Moment) -> impl Iterator<Item = &Rc<Instance>> {
        let is_later = move |kept: &&Kept| {
            kept.moment.slot != start.slot && kept.moment.position > start.position
        };
        self.targets.iter().filter(is_later).map(|kept| &kept.instance)
    }

    /// Drops spoilers whose starts precede those of two others, in different threads: whichever
    /// thread a target is in, one of the two violates it if these do. In a program that is locked
    /// rightly this keeps the list short, however many threads it has.
    pub(super) fn discard_spoilers_before(&mut self, start: &Stamp) {
        if self.spoilers.len() <= 2 {
            return;
        }
        let earlier = self
            .spoilers
            .iter()
            .filter(|kept| kept.moment.slot != start.moment.slot && start.knows(kept.moment));
        if let Some(latest) = earlier.max_by_key(|kept| kept.moment.position) {
            let latest = latest.instance.first().start.clone();
            self.spoilers.retain(|kept| {
                kept.moment.position >= latest.moment.position || !latest.knows(kept.moment)
            });
        }
    }

    /// Drops other threads' targets whose ends precede that of one ending now. A spoiler that has
    /// yet to start violates the new one if it violates those.
    pub(super) fn discard_targets_before(&mut self, end: &Stamp, running: &RunningSpoilers) {
        if running.partial.is_empty()
            && running.in_call.iter().all(|start| start.slot == end.moment.slot)
        {
            self.targets
                .retain(|kept| kept.moment.slot == end.moment.slot || !end.knows(kept.moment));
        }
    }

    /// With `discard`, keeps only the thread's spoiler that started last, for each value of `tied`.
    pub(super) fn remember_spoiler(
        &mut self,
        instance: Rc<Instance>,
        discard: bool,
        tied: VariableSet,
    ) -> Cost {
        let kept = Kept { moment: instance.first().start.moment, instance };
        let own = own_range(&self.spoilers, kept.moment.slot);
        match self.spoilers[own].iter_mut().rfind(|older| discard && older.agrees_on(&kept, tied)) {
            Some(last) => {
                if last.moment.position < kept.moment.position {
                    *last = kept;
                }
                Cost::default()
            }
            None => push(&mut self.spoilers, kept),
        }
    }

    /// With `running`, discards the thread's earlier targets that none of those spoilers needs,
    /// and that agree with this one on `tied`.
    pub(super) fn remember_target(
        &mut self,
        instance: Rc<Instance>,
        running: Option<&RunningSpoilers>,
        tied: VariableSet,
    ) -> Cost {
        let kept = Kept { moment: instance.last().end, instance };
        let Some(running) = running else { return push(&mut self.targets, kept) };
        let own = own_range(&self.targets, kept.moment.slot);
        let mut newer = &kept.instance.first().start;
        let mut unneeded = smallvec::SmallVec::<[usize; 4]>::new();
        for index in own.clone().rev().filter(|&index| self.targets[index].agrees_on(&kept, tied)) {
            let older = &self.targets[index].instance.first().start;
            if older.moment.position < newer.moment.position && running.any_between(older, newer) {
                newer = older;
            } else {
                unneeded.push(index);
            }
        }
        if own.len() == 1 && unneeded.len() == 1 {
            self.targets[own.start] = kept;
            return Cost::default();
        }
        for index in unneeded {
            self.targets.remove(index);
        }
        push(&mut self.targets, kept)
    }
}

/// The starts of one clause's spoilers that have begun and not ended, whatever their binding.
#[derive(Default)]
pub(super) struct RunningSpoilers {
    /// Threads that are inside a call which may open a spoiler.
    in_call: Vec<Moment>,
    /// For each slot, in order: the first calls of partial spoilers. The runs own those calls, so
    /// an entry lives as long as its spoiler does.
    partial: Vec<Starts>,
}

struct Start {
    epoch: Epoch,
    call: Weak<Call>,
}

impl Start {
    fn is_running(&self) -> bool {
        self.call.strong_count() > 0
    }
}

#[derive(Default)]
struct Starts {
    calls: VecDeque<Start>,
    /// The length at which those that are over are next removed.
    sweep_at: usize,
}

impl RunningSpoilers {
    pub(super) fn enter(&mut self, start: Moment) {
        debug_assert!(
            self.in_call.iter().all(|other| other.slot != start.slot),
            "a thread has one outermost call"
        );
        self.in_call.push(start);
    }

    pub(super) fn leave(&mut self, slot: Slot) {
        if let Some(index) = self.in_call.iter().rposition(|start| start.slot == slot) {
            self.in_call.swap_remove(index);
        }
    }

    /// Whether a thread is inside a call that may open a spoiler, other than the one in `slot`.
    pub(super) fn has_other_than(&self, slot: Slot) -> bool {
        self.in_call.iter().any(|start| start.slot != slot)
    }

    pub(super) fn note_partial(&mut self, first: &Rc<Call>) {
        let Moment { slot, epoch, .. } = first.start.moment;
        if self.partial.len() <= slot.into() {
            self.partial.resize_with(usize::from(slot) + 1, Starts::default);
        }
        let starts = &mut self.partial[usize::from(slot)];
        if starts.calls.len() >= starts.sweep_at {
            starts.calls.retain(Start::is_running);
            starts.sweep_at = 2 * starts.calls.len() + 4;
        }
        debug_assert!(
            starts.calls.back().is_none_or(|last| last.epoch <= epoch),
            "epochs only rise"
        );
        starts.calls.push_back(Start { epoch, call: Rc::downgrade(first) });
    }

    /// Whether some spoiler's start precedes `newer` but not `older`, two stamps of another thread.
    fn any_between(&self, older: &Stamp, newer: &Stamp) -> bool {
        let own = newer.moment.slot;
        self.in_call
            .iter()
            .any(|&start| start.slot != own && newer.knows(start) && !older.knows(start))
            || self.partial.iter().zip(0..).filter(|(_, slot)| *slot != own).any(
                |(starts, slot)| {
                    let first =
                        starts.calls.partition_point(|start| start.epoch <= older.others.get(slot));
                    let mut between = starts
                        .calls
                        .range(first..)
                        .take_while(|start| start.epoch <= newer.others.get(slot));
                    between.any(Start::is_running)
                },
            )
    }
}
