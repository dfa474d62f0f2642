//! When objects died, so that calls on a later object at the same address are not paired with theirs.

use super::{
    call::Instance,
    table::{Table, Weigh},
};
use crate::{contract::VariableSet, value::Value};

/// The places of a value's last two drops. The last may be the very call that is being judged.
struct Drops {
    last: u64,
    before: u64,
}

impl Weigh for Drops {
    fn weight(&self) -> usize {
        0
    }
}

#[derive(Default)]
pub(super) struct Lifetimes {
    drops: Table<Value, Drops>,
    /// Up to here, any object may have been dropped.
    forgotten_until: u64,
    latest: u64,
}

impl Lifetimes {
    /// Without `object`, it may have been any.
    pub(super) fn end(&mut self, object: Option<Value>, position: u64) {
        self.latest = position;
        let Some(object) = object else { return self.forgotten_until = position };
        let drops = self.drops.entry(object, || Drops { last: 0, before: 0 });
        if drops.last != position {
            *drops = Drops { last: position, before: drops.last };
        }
    }

    /// Whether `object` has certainly not been dropped from `start` on, except by the call at `own`.
    pub(super) fn lives_since(&self, object: &Value, start: u64, own: Option<u64>) -> bool {
        let last = |drops: &Drops| if Some(drops.last) == own { drops.before } else { drops.last };
        self.forgotten_until < start && self.drops.peek(object).map_or(0, last) < start
    }

    pub(super) fn has_drops(&self) -> bool {
        self.latest > 0
    }

    /// Whether each value of an instance that ends now stood for one object throughout.
    pub(super) fn spans(&self, instance: &Instance) -> bool {
        let (start, own) = (instance.first().position(), instance.last().position());
        self.latest < start
            || instance
                .binding
                .values(VariableSet::MAX)
                .all(|value| self.lives_since(value, start, Some(own)))
    }

    /// Whether two instances, of which one ends now, mean the same objects by `shared`.
    pub(super) fn joins(&self, one: &Instance, other: &Instance, shared: VariableSet) -> bool {
        let start = one.first().position().min(other.first().position());
        if self.latest < start {
            return true;
        }
        let ends = [one.last(), other.last()];
        let [earlier, later] =
            if ends[0].end.position < ends[1].end.position { ends } else { [ends[1], ends[0]] };
        // A drop is a call on the old object, but whatever overlaps it may be on the new one.
        let own = (earlier.end.position < later.position()).then(|| later.position());
        one.binding.values(shared).all(|value| self.lives_since(value, start, own))
    }

    pub(super) fn trim(&mut self, budget: usize) -> u64 {
        self.drops.trim(budget, |drops| self.forgotten_until = self.forgotten_until.max(drops.last))
    }
}
