//! Chooses a pair's spoilers: the functions that write what the pair relies on.
//!
//! Types are not known, so a function counts only if the program is seen to call it on an object
//! that it also gives to the pair's first function, and if its name starts as both of theirs do.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use rustc_hash::FxHashMap;

use super::{
    Habit,
    operations::{Operand, Operations},
};
use crate::report::proposals::Positions;

/// More than this make a clause hard to review.
const MAX_SPOILERS: usize = 4;

pub(super) struct Writers<'a> {
    operations: &'a Operations<'a>,
    habits: &'a [Habit],
    /// For each object, the functions that are called on it.
    users: Vec<BTreeSet<Operand>>,
}

impl<'a> Writers<'a> {
    pub(super) fn new(operations: &'a Operations<'a>, habits: &'a [Habit]) -> Self {
        let facts = operations.facts;
        let mut users: FxHashMap<_, BTreeSet<Operand>> = FxHashMap::default();
        for call in facts.graph.functions.iter().flat_map(|function| &function.calls) {
            for (operand, object) in operations.objects(call) {
                users.entry(facts.points_to.simplest(object)).or_default().insert(operand);
            }
        }
        Self { operations, habits, users: users.into_values().collect() }
    }

    /// The pair's own writers come first, and then those that share most objects with it. None
    /// means that what the first call looks at never changes.
    pub(super) fn spoilers(
        &self,
        habit: &Habit,
        key: Option<[usize; 2]>,
    ) -> Vec<(String, Positions)> {
        let operations = self.operations;
        let [first, second] = habit.operands;
        let relied_on = match operations.access(first) {
            asks if !asks.changes => asks.reads,
            changes => changes.touches() & operations.access(second).touches(),
        };
        let mut shared = BTreeMap::from([(first, usize::MAX), (second, usize::MAX)]);
        for &operand in self.users.iter().filter(|users| users.contains(&first)).flatten() {
            let count = shared.entry(operand).or_default();
            *count = count.saturating_add(1);
        }
        let mut writers = Vec::from_iter(shared);
        let family = family(habit.operands.map(|own| operations.name(own.function)));
        writers.retain(|&(writer, _)| {
            let access = operations.access(writer);
            access.writes & relied_on != 0
                && (access.changes || writer == second)
                && operations.name(writer.function).starts_with(family)
        });
        writers.sort_by_key(|&(writer, count)| (Reverse(count), operations.name(writer.function)));

        let mut spoilers: Vec<(String, Positions)> = Vec::new();
        for (writer, _) in writers {
            let name = operations.name(writer.function);
            let own_key = key.and_then(|key| self.key_of(writer, first, key[0]));
            // With no key, a writer of any other entry would count too.
            let lacks_key = key.is_some() && own_key.is_none() && self.takes_more(writer);
            if spoilers.len() < MAX_SPOILERS
                && !lacks_key
                && spoilers.iter().all(|(other, _)| other != name)
                && let Some(positions) = operations.positions(writer, own_key)
            {
                spoilers.push((name.to_owned(), positions));
            }
        }
        spoilers
    }

    /// Where `writer` is seen to take the value that `first` takes at `key`.
    fn key_of(&self, writer: Operand, first: Operand, key: usize) -> Option<usize> {
        if writer == first {
            return Some(key);
        }
        let habits = self.habits.iter().filter(|habit| habit.operands == [first, writer]);
        let mut keys = habits.flat_map(|habit| &habit.places).flat_map(|place| &place.keys);
        keys.find(|own| own[0] == key).map(|own| own[1])
    }

    fn takes_more(&self, writer: Operand) -> bool {
        self.operations.accesses(writer.function).iter().filter(|own| own.is_used).count() > 1
    }
}

/// The whole words that two names start with, such as `map_` or `Map::`.
fn family([first, second]: [&str; 2]) -> &str {
    let mut length = 0;
    for ((at, one), other) in first.char_indices().zip(second.chars()) {
        if one.is_uppercase() && other.is_uppercase() {
            length = at;
        }
        if one != other {
            break;
        }
        if matches!(one, '_' | ':' | '.') {
            length = at + 1;
        }
    }
    &first[..length]
}
