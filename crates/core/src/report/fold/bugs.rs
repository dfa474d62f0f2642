//! The bugs seen so far, and how a home leads to one.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::{home::Home, sites::Way};
use crate::{detect::Evidence, report::advice::Sketch};

/// The homes that one bug remembers.
const MAX_HOMES: usize = 32;
/// The names or addresses that one bug is found by.
const MAX_KEYS: usize = 64;

/// An index into [`Bugs::list`].
pub(super) type BugIndex = usize;

/// How good an example a violation makes. Greater is better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    pub(super) evidence: Evidence,
    /// Its target is the bug's, and not that of a thread which did nothing wrong.
    pub(super) is_direct: bool,
    /// How many of its two sides have the callers of every call.
    pub(super) sides_with_stacks: usize,
    /// A sequence shows more of the bug than one call does.
    pub(super) is_sequence: bool,
    /// The mean number of frames in its stacks.
    pub(super) depth: usize,
}

/// The violations of one clause in one bug.
pub(super) struct Share {
    pub(super) clause: usize,
    /// Indexed by [`Evidence`].
    pub(super) counts: [u64; 2],
}

/// The part of a bug that exists once it has a violation that is not suppressed.
pub(super) struct Shown {
    /// Its place among the findings.
    pub(super) index: usize,
    pub(super) rank: Rank,
    /// The example's clause.
    pub(super) clause: usize,
    pub(super) sketch: Sketch,
    pub(super) shares: Vec<Share>,
}

/// A home, with the calls that are made from it.
#[derive(Clone)]
pub(super) struct Known {
    pub(super) home: Home,
    /// The functions of the first and the last call.
    pub(super) callees: [String; 2],
    /// Whether those are two calls.
    pub(super) is_sequence: bool,
}

/// One function's misuse of one piece of state.
pub(super) struct Bug {
    /// The clause that its family is named after.
    pub(super) family: usize,
    /// See [`Home::keys`]. The least makes the id.
    pub(super) keys: BTreeSet<String>,
    /// Tells it from a function of the same name in another file.
    pub(super) file: String,
    /// Never empty, unless the bug was merged into another.
    pub(super) homes: Vec<Known>,
    /// The other sides of its `serial` pairs.
    pub(super) partners: Vec<Home>,
    pub(super) shown: Option<Shown>,
}

impl Bug {
    /// Whether whole stacks have shown where it is.
    pub(super) fn is_sure(&self) -> bool {
        self.homes.iter().any(|known| known.home.is_sure)
    }

    /// The home that names it.
    pub(super) fn best(&self) -> &Known {
        let merit = |known: &&Known| (known.home.is_sure, known.is_sequence);
        self.homes.iter().rev().max_by_key(merit).unwrap_or(&self.homes[0])
    }

    pub(super) fn sure_homes(&self) -> impl Iterator<Item = &Home> {
        self.homes.iter().map(|known| &known.home).filter(|home| home.is_sure)
    }

    /// Whether a call that came by `way` could be one of this bug's.
    pub(super) fn could_make(&self, way: &Way) -> bool {
        self.sure_homes().any(|home| ends_could_be(home, way))
    }

    /// Whether fuller stacks could have put `home` here.
    pub(super) fn could_hold(&self, home: &Home) -> bool {
        let is_known = |way: &Way| {
            self.could_make(way) || self.partners.iter().any(|other| ends_could_be(other, way))
        };
        is_known(&home.first.way) && is_known(&home.last.way)
    }

    /// Returns whether the home is new to it.
    pub(super) fn remember(&mut self, known: &Known) -> bool {
        let has_room = self.homes.len() < MAX_HOMES || known.home.is_sure && !self.is_sure();
        let is_new = has_room && !self.homes.iter().any(|old| is_same(&old.home, &known.home));
        self.homes.extend(is_new.then(|| known.clone()));
        is_new
    }

    /// Returns whether the partner is new to it.
    pub(super) fn remember_partner(&mut self, home: &Home) -> bool {
        let is_new =
            self.partners.len() < MAX_HOMES && !self.partners.iter().any(|old| is_same(old, home));
        self.partners.extend(is_new.then(|| home.clone()));
        is_new
    }
}

fn ends_could_be(home: &Home, way: &Way) -> bool {
    way.could_be(&home.first.way) || way.could_be(&home.last.way)
}

fn is_same(one: &Home, other: &Home) -> bool {
    let identity = |home: &Home| (home.first.way.site, home.last.way.site, home.is_sure);
    identity(one) == identity(other)
}

/// Every bug, shown or suppressed.
#[derive(Default)]
pub(super) struct Bugs {
    /// One that was merged into another stays, empty, so that the rest keep their indices.
    pub(super) list: Vec<Bug>,
    /// By family and key. Several are functions of one name in different files.
    by_key: FxHashMap<(usize, String), Vec<BugIndex>>,
}

impl Bugs {
    fn with_key(&self, family: usize, key: &str) -> &[BugIndex] {
        self.by_key.get(&(family, key.to_owned())).map_or(&[], |indices| indices)
    }

    /// The bugs that are known by one of the home's keys, oldest first.
    pub(super) fn at(&self, family: usize, home: &Home) -> Vec<BugIndex> {
        let file = file_of(home);
        let is_in_file = |&index: &BugIndex| {
            let known = &self.list[index].file;
            known == file || known.is_empty() || file.is_empty()
        };
        let keys = home.keys();
        let found = keys
            .iter()
            .filter_map(|key| self.with_key(family, key).iter().copied().find(is_in_file));
        found.collect::<BTreeSet<_>>().into_iter().collect()
    }

    pub(super) fn of_family(&self, family: usize) -> impl Iterator<Item = BugIndex> {
        let is_member = move |bug: &Bug| bug.family == family && !bug.homes.is_empty();
        (0..self.list.len()).filter(move |&index| is_member(&self.list[index]))
    }

    /// The sure bugs that fuller stacks could have put `home` in.
    pub(super) fn that_could_hold(&self, family: usize, home: &Home) -> Vec<BugIndex> {
        self.of_family(family).filter(|&index| self.list[index].could_hold(home)).collect()
    }

    /// The bugs that have the same key as this one, itself among them.
    pub(super) fn namesakes(&self, index: BugIndex) -> &[BugIndex] {
        let Bug { family, keys, .. } = &self.list[index];
        keys.first().map_or(&[], |key| self.with_key(*family, key))
    }

    pub(super) fn open(&mut self, family: usize, known: &Known) -> BugIndex {
        self.list.push(Bug {
            family,
            keys: BTreeSet::new(),
            file: file_of(&known.home).to_owned(),
            homes: vec![known.clone()],
            partners: Vec::new(),
            shown: None,
        });
        self.add_keys(self.list.len() - 1, known.home.keys());
        self.list.len() - 1
    }

    pub(super) fn add_keys(&mut self, index: BugIndex, keys: impl IntoIterator<Item = String>) {
        let bug = &mut self.list[index];
        for key in keys {
            if bug.keys.len() < MAX_KEYS && bug.keys.insert(key.clone()) {
                self.by_key.entry((bug.family, key)).or_default().push(index);
            }
        }
    }

    /// Empties a bug, and returns what it held.
    pub(super) fn close(&mut self, index: BugIndex) -> Bug {
        let bug = &mut self.list[index];
        for key in &bug.keys {
            if let Some(indices) = self.by_key.get_mut(&(bug.family, key.clone())) {
                indices.retain(|&other| other != index);
            }
        }
        Bug {
            family: bug.family,
            keys: std::mem::take(&mut bug.keys),
            file: std::mem::take(&mut bug.file),
            homes: std::mem::take(&mut bug.homes),
            partners: std::mem::take(&mut bug.partners),
            shown: bug.shown.take(),
        }
    }
}

fn file_of(home: &Home) -> &str {
    if home.function().is_some() { home.first.step().file() } else { "" }
}
