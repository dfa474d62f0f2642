//! When objects were born and died, so that calls on a later object with the same value are not
//! paired with theirs.
//!
//! An instance has a value from its start, or from the return of the call that gave it that value.
//! A drop after that ends the instance, with one exception: a target *outlives* a drop by another
//! thread, since its next call is then a use after free. It no longer does once its thread can have
//! got the value anew, which is when a later return of that value happens before its next call.

use std::rc::Rc;

use smallvec::SmallVec;

use super::{
    Role,
    call::{Binding, Call, Instance},
    clock::{Moment, Slot},
    runs::PatternId,
    table::{Table, Weigh},
};
use crate::{
    contract::{CallPattern, Contracts, VariableSet},
    value::Value,
};

/// For each value. A target is in doubt if more threads have dropped or got its value meanwhile.
const MAX_USERS: usize = 8;

/// What an instance knows of the lives of its values.
#[derive(Clone, Debug, Default)]
pub(super) struct Lives {
    /// The variables that were first bound by a result, each with the place of that return.
    births: SmallVec<[(VariableSet, u64); 1]>,
    /// The variables whose objects another thread dropped while it was under way.
    pub(super) outlived: VariableSet,
}

impl Instance {
    /// An instance of one call, which fits `pattern`.
    pub(super) fn returned(pattern: &CallPattern, call: Rc<Call>, binding: Binding) -> Rc<Self> {
        let mut instance = Self::of(call, binding);
        if pattern.returned() != 0 {
            instance.note_birth(pattern.returned());
        }
        Rc::new(instance)
    }

    /// Its last call has just returned the value of `variable`, a set of one.
    pub(super) fn note_birth(&mut self, variable: VariableSet) {
        self.lives.births.push((variable, self.last().end.position));
    }

    pub(super) fn has_outlived(&self) -> bool {
        self.lives.outlived != 0
    }

    fn birth(&self, variable: VariableSet) -> Option<u64> {
        self.lives.births.iter().find(|(own, _)| *own == variable).map(|(_, position)| *position)
    }

    /// The place from which it has had the value of `variable`, a set of one.
    pub(super) fn has_since(&self, variable: VariableSet) -> u64 {
        self.birth(variable).unwrap_or(self.first().position())
    }

    /// Whether `spoiler` was passed one of the `shared` values before this target's first call
    /// returned it. In the order of the trace, that spoiler had an earlier value of the same number.
    pub(super) fn is_born_after(&self, spoiler: &Self, shared: VariableSet) -> bool {
        self.lives.births.first().is_some_and(|&(variable, birth)| {
            variable & shared != 0
                && birth == self.first().end.position
                && spoiler.first().position() < birth
                && spoiler.birth(variable).is_none()
        })
    }

    /// Those of `variables` that it binds, each as a set of one and with its value.
    fn each_of(&self, variables: VariableSet) -> impl Iterator<Item = (VariableSet, &Value)> {
        let own = variables & self.binding.bound;
        let singles = (0..VariableSet::BITS).map(|index| 1 << index);
        singles.filter(move |single| single & own != 0).zip(self.binding.values(own))
    }
}

/// How drops bear on one clause's variables.
#[derive(Clone, Copy)]
struct Stakes {
    droppable: VariableSet,
    outlivable: VariableSet,
}

/// What one thread last did with one value. However long a target waits, this is enough to judge it.
#[derive(Default)]
struct User {
    slot: Slot,
    /// The places of its last two drops, the later first.
    drops: [u64; 2],
    /// The first return of the value to it since the drop, by any thread, at `follows`.
    birth: Moment,
    follows: u64,
    /// The place of the return that `birth` replaced.
    earlier_birth: u64,
}

impl User {
    fn last_seen(&self) -> u64 {
        self.drops[0].max(self.birth.position)
    }
}

#[derive(Default)]
struct Drops {
    /// The places of the last two drops. The last may be the very call that is being judged.
    last: u64,
    before: u64,
    /// Kept only if some target can outlive an object.
    users: Vec<User>,
    /// What threads did up to here may be missing from `users`.
    users_from: u64,
}

impl Weigh for Drops {
    fn weight(&self) -> usize {
        self.users.capacity() * size_of::<User>()
    }
}

impl Drops {
    /// Changes what is known of one thread. Returns the bytes that this took.
    fn note(&mut self, slot: Slot, change: impl FnOnce(&mut User)) -> usize {
        let weight = self.weight();
        let known = self.users.iter().position(|user| user.slot == slot);
        let mut user = known.map_or(User { slot, ..User::default() }, |at| self.users.remove(at));
        change(&mut user);
        if self.users.len() == MAX_USERS {
            self.users_from = self.users_from.max(self.users.remove(0).last_seen());
        }
        self.users.reserve_exact(1);
        self.users.push(user);
        self.weight() - weight
    }
}

/// What can be told of whether one thread handed a value to another.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum HandOvers {
    /// Happens-before shows them.
    Seen,
    /// Prediction was asked for, but synchronisation is not being seen.
    Unseen,
    /// Only the order of the trace was asked for.
    #[default]
    Ignored,
}

/// What the drops since an instance began make of it.
pub(super) enum Span {
    /// It goes on, having outlived the objects of these variables.
    Outlives(VariableSet),
    Ended,
    /// Its last call is a use after free, or one of a new object.
    Unsure,
}

#[derive(Default)]
pub(super) struct Lifetimes {
    drops: Table<Value, Drops>,
    /// Up to here, any object may have been dropped.
    forgotten_until: u64,
    latest: u64,
    /// The last return whose value is not known.
    unknown_birth: u64,
    /// For each clause.
    stakes: Vec<Stakes>,
    keeps_users: bool,
    pub(super) hand_overs: HandOvers,
}

impl Weigh for Lifetimes {
    fn weight(&self) -> usize {
        self.drops.bytes()
    }
}

impl Lifetimes {
    pub(super) fn new(contracts: &Contracts, hand_overs: HandOvers) -> Self {
        let stakes = contracts.clauses.iter().map(|clause| Stakes {
            droppable: contracts.droppable(clause),
            outlivable: contracts.outlivable(clause),
        });
        let stakes: Vec<_> = stakes.collect();
        let keeps_users = stakes.iter().any(|own| own.outlivable != 0);
        Self { stakes, keeps_users, hand_overs, ..Self::default() }
    }

    pub(super) fn forget(&mut self) {
        let Self { stakes, keeps_users, hand_overs, .. } = std::mem::take(self);
        *self = Self { stakes, keeps_users, hand_overs, ..Self::default() };
    }

    /// Without `object`, it may have been any.
    pub(super) fn end(&mut self, object: Option<Value>, moment: Moment) {
        let position = moment.position;
        self.latest = position;
        let Some(object) = object else { return self.forgotten_until = position };
        let drops = self.drops.entry(object, Drops::default);
        if drops.last != position {
            (drops.last, drops.before) = (position, drops.last);
            if self.keeps_users {
                let bytes = drops.note(moment.slot, |user| user.drops = [position, user.drops[0]]);
                self.drops.charge(bytes);
            }
        }
    }

    /// Whether a return can matter to any target, and so has to be [noted](Self::begin).
    pub(super) fn wants_births(&self) -> bool {
        self.keeps_users && self.has_drops()
    }

    /// A call has returned `value`. If that is unreadable, it may have been any.
    pub(super) fn begin(&mut self, value: Value, moment: Moment) {
        if value == Value::Unreadable {
            self.unknown_birth = moment.position;
        } else if let Some(follows) = self.drops.peek(&value).map(|drops| drops.last) {
            let bytes = self.drops.entry(value, Drops::default).note(moment.slot, |user| {
                if user.follows != follows {
                    user.earlier_birth = user.birth.position;
                    (user.birth, user.follows) = (moment, follows);
                }
            });
            self.drops.charge(bytes);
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

    /// Judges an instance of `pattern` whose last call ends now.
    pub(super) fn span(&self, pattern: PatternId, instance: &Instance) -> Span {
        if self.latest < instance.first().position() {
            return Span::Outlives(0);
        }
        let Stakes { droppable, outlivable } = self.stakes[pattern.clause];
        let can_outlive = if pattern.role == Role::Target { outlivable } else { 0 };
        let (mut outlived, mut is_unsure) = (0, false);
        for (variable, value) in instance.each_of(droppable) {
            let since = instance.has_since(variable);
            if self.lives_since(value, since, Some(instance.last().position())) {
                continue;
            }
            let is_known = variable & can_outlive != 0 && self.forgotten_until < since;
            let Some(drops) = self.drops.peek(value).filter(|_| is_known) else {
                return Span::Ended;
            };
            match self.is_stale(drops, instance, since) {
                Some(true) => outlived |= variable,
                Some(false) => return Span::Ended,
                None => is_unsure = true,
            }
        }
        if is_unsure { Span::Unsure } else { Span::Outlives(outlived) }
    }

    /// Whether the target's last call still means the object that it had at `since`, which is gone.
    fn is_stale(&self, drops: &Drops, target: &Instance, since: u64) -> Option<bool> {
        let now = &target.last().start;
        let entry = now.moment.position;
        let mut is_unsure = drops.users_from >= since || self.unknown_birth > since;
        for user in &drops.users {
            let has_got_anew = user.follows >= since;
            if user.slot == now.moment.slot {
                if has_got_anew || user.drops.iter().any(|&drop| drop >= since && drop != entry) {
                    return Some(false);
                }
            } else if has_got_anew && self.hand_overs != HandOvers::Ignored {
                if user.birth.position > entry {
                    // The return that it replaced may be the one that was handed over.
                    is_unsure |= user.earlier_birth > since;
                } else if self.hand_overs == HandOvers::Unseen {
                    is_unsure = true;
                } else if now.knows(user.birth) {
                    return Some(false);
                }
            }
        }
        (!is_unsure).then_some(true)
    }

    /// Whether two instances, of which one ends now, mean the same objects by `shared`. If `one`
    /// has outlived an object, whatever `other` does with that value inside it meets it.
    pub(super) fn joins(
        &self,
        clause: usize,
        [one, other]: [&Instance; 2],
        shared: VariableSet,
    ) -> bool {
        if self.latest < one.first().position().min(other.first().position()) {
            return true;
        }
        let ends = [one.last(), other.last()];
        let [earlier, later] =
            if ends[0].end.position < ends[1].end.position { ends } else { [ends[1], ends[0]] };
        // A drop is a call on the old object, but whatever overlaps it may be on the new one.
        let own = (earlier.end.position < later.position()).then(|| later.position());
        one.each_of(shared & self.stakes[clause].droppable).all(|(variable, value)| {
            let since = one.has_since(variable);
            match one.lives.outlived & variable {
                0 => self.lives_since(value, since.min(other.has_since(variable)), own),
                _ => (since..one.last().end.position).contains(&other.last().position()),
            }
        })
    }

    pub(super) fn trim(&mut self, budget: usize) -> u64 {
        self.drops.trim(budget, |drops| self.forgotten_until = self.forgotten_until.max(drops.last))
    }
}
