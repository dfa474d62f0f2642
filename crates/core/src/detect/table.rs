//! A map of bounded size that forgets what has not been used lately.

use std::{collections::hash_map::Entry, hash::Hash};

use rustc_hash::FxHashMap;

pub(super) trait Weigh {
    /// Roughly the memory that the value keeps alive, beyond its own size.
    fn weight(&self) -> usize;
}

/// Two generations. When the young one has half the budget, the old one is dropped whole, so the
/// cost for each use is constant.
pub(super) struct Table<K, V> {
    young: FxHashMap<K, V>,
    old: FxHashMap<K, V>,
    young_bytes: usize,
}

impl<K, V> Default for Table<K, V> {
    fn default() -> Self {
        Self { young: FxHashMap::default(), old: FxHashMap::default(), young_bytes: 0 }
    }
}

impl<K: Hash + Eq, V: Weigh> Table<K, V> {
    /// A hash table is between half and seven eighths full.
    const ENTRY_BYTES: usize = 2 * size_of::<(K, V)>();

    pub(super) fn peek(&self, key: &K) -> Option<&V> {
        self.young.get(key).or_else(|| self.old.get(key))
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &K> {
        self.young.keys().chain(self.old.keys())
    }

    /// Roughly the memory that it keeps alive. It walks all the entries.
    pub(super) fn bytes(&self) -> usize {
        let values = self.young.values().chain(self.old.values()).map(Weigh::weight);
        (self.young.capacity() + self.old.capacity()) * size_of::<(K, V)>() * 8 / 7
            + values.sum::<usize>()
    }

    /// Whoever makes the value heavier must [`charge`](Self::charge) for it.
    pub(super) fn entry(&mut self, key: K, create: impl FnOnce() -> V) -> &mut V {
        match self.young.entry(key) {
            Entry::Occupied(found) => found.into_mut(),
            Entry::Vacant(vacant) => {
                let promoted =
                    if self.old.is_empty() { None } else { self.old.remove(vacant.key()) };
                let value = promoted.unwrap_or_else(create);
                self.young_bytes += Self::ENTRY_BYTES + value.weight();
                vacant.insert(value)
            }
        }
    }

    pub(super) fn remove(&mut self, key: &K) -> Option<V> {
        let Some(value) = self.young.remove(key) else {
            return if self.old.is_empty() { None } else { self.old.remove(key) };
        };
        self.young_bytes = self.young_bytes.saturating_sub(Self::ENTRY_BYTES + value.weight());
        Some(value)
    }

    /// This is no eviction. The charges are refunded when the table next ages.
    pub(super) fn remove_where(&mut self, is_meant: impl Fn(&K) -> bool) {
        self.young.retain(|key, _| !is_meant(key));
        self.old.retain(|key, _| !is_meant(key));
    }

    pub(super) fn charge(&mut self, bytes: usize) {
        self.young_bytes += bytes;
    }

    /// Keeps the table within `budget`, and returns how many entries that cost.
    #[inline]
    pub(super) fn trim(&mut self, budget: usize, on_eviction: impl FnMut(V)) -> u64 {
        if self.young_bytes <= budget / 2 { 0 } else { self.age(budget, on_eviction) }
    }

    #[cold]
    fn age(&mut self, budget: usize, mut on_eviction: impl FnMut(V)) -> u64 {
        // Charges are never refunded, so check that they are still owed.
        self.young_bytes =
            self.young.values().map(|value| Self::ENTRY_BYTES + value.weight()).sum();
        if self.young_bytes <= budget / 2 - budget / 8 {
            return 0;
        }
        let evicted = self.old.len() as u64;
        self.old.drain().for_each(|(_, value)| on_eviction(value));
        std::mem::swap(&mut self.young, &mut self.old);
        self.young_bytes = 0;
        evicted
    }
}
