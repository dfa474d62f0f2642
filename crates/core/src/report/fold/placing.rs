//! Decides a violation's fate: which bug it belongs to, and whether the user has dismissed it.

use super::{
    Findings, MAX_FINDINGS,
    bugs::{BugIndex, Known, Rank, Share, Shown},
    example::Example,
    home::Home,
    reading::{Party, Reading},
    sites::Way,
};
use crate::{
    contract::Rule,
    detect::{Callees, Violation},
    report::Finding,
};

/// What becomes of the violations of one shape.
#[derive(Clone, Copy)]
pub(super) enum Fate {
    Suppressed,
    /// They are counted, but in no finding.
    NoRoom,
    Folded {
        bug: BugIndex,
        rank: Rank,
    },
}

impl Findings {
    pub(super) fn place(&mut self, violation: &Violation, callees: &Callees) -> Fate {
        let reading = self.reader.read(violation, &self.contracts, callees);
        let clause = violation.clause;
        let ways =
            || [&reading.target].into_iter().chain(&reading.spoiler).flat_map(|side| &side.ways);
        let is_suppressed = ways().any(|way| self.suppresses(clause, way));
        let culprits = self.culprits(clause, &reading);
        let is_direct = culprits.is_empty();
        let guesses = if is_direct { self.guesses(clause, &reading) } else { culprits };
        let bug = if guesses.is_empty() {
            // A suppressed violation is entered too: it shows where others with no stacks belong.
            self.enter(violation, &reading, is_suppressed)
        } else {
            // If it could be one of several bugs, it is dismissed only if they all are.
            let open = guesses.into_iter().filter(|&bug| !self.is_dismissed(clause, bug));
            match open.min_by_key(|&bug| self.bugs.list[bug].shown.is_none()) {
                None => return Fate::Suppressed,
                found => found,
            }
        };
        if is_suppressed || bug.is_some_and(|bug| self.is_in_baseline(bug)) {
            return Fate::Suppressed;
        }
        let has_stacks = |side: &&Party| side.ways.iter().all(|way| way.has_callers());
        let rank = Rank {
            evidence: violation.evidence,
            is_direct,
            sides_with_stacks: [&reading.target]
                .into_iter()
                .chain(&reading.spoiler)
                .filter(has_stacks)
                .count(),
            is_sequence: reading.target.known.is_sequence,
            depth: ways().map(|way| way.depth()).sum::<usize>() / ways().count(),
        };
        bug.map_or(Fate::NoRoom, |bug| Fate::Folded { bug, rank })
    }

    /// Enters the bug of a target that holds no lock of its own, without counting anything.
    pub(super) fn foresee(&mut self, violation: &Violation, callees: &Callees) {
        let Reading { target, .. } = self.reader.read(violation, &self.contracts, callees);
        if target.known.home.is_sure && !target.is_protected {
            self.place(violation, callees);
        }
    }

    /// If the target does its part by holding a lock, and the spoiler belongs to a sequence that is
    /// known not to, the bug is that sequence's.
    fn culprits(&self, clause: usize, Reading { target, spoiler, .. }: &Reading) -> Vec<BugIndex> {
        let is_contract = matches!(self.contracts.clauses[clause].rule, Rule::Contract { .. });
        let is_to_blame =
            |spoiler: &&Party| is_contract && target.is_protected && !spoiler.is_protected;
        let Some(spoiler) = spoiler.as_ref().filter(is_to_blame) else { return Vec::new() };
        let family = self.families[clause];
        let own = self.bugs.at(family, &target.known.home);
        let makes_it = |&bug: &BugIndex| {
            !own.contains(&bug)
                && spoiler.ways.iter().any(|way| self.bugs.list[bug].could_make(way))
        };
        self.bugs.of_family(family).filter(makes_it).collect()
    }

    /// The known bugs that a violation could belong to, if its stacks do not settle that.
    fn guesses(&self, clause: usize, Reading { target, spoiler, .. }: &Reading) -> Vec<BugIndex> {
        let (family, home) = (self.families[clause], &target.known.home);
        let is_serial = matches!(self.contracts.clauses[clause].rule, Rule::Serial { .. });
        // With its stack, the other call of a pair might have been the home.
        let is_pair_unsure =
            is_serial && spoiler.as_ref().is_some_and(|other| !other.known.home.is_sure);
        let has_sure_bug =
            || self.bugs.at(family, home).iter().any(|&bug| self.bugs.list[bug].is_sure());
        if home.is_sure && !is_pair_unsure || has_sure_bug() {
            return Vec::new();
        }
        self.bugs.that_could_hold(family, home)
    }

    /// Finds or opens the bug at the target's home, and adds what the violation shows of it.
    fn enter(
        &mut self,
        violation: &Violation,
        reading: &Reading,
        is_suppressed: bool,
    ) -> Option<BugIndex> {
        let (family, known) = (self.families[violation.clause], &reading.target.known);
        let found = self.bugs.at(family, &known.home);
        let has_room = match is_suppressed {
            // They must not crowd out the bugs that are shown.
            true => self.bugs.list.len() < 2 * MAX_FINDINGS,
            false => self.has_room(violation.clause, violation.evidence),
        };
        let bug = match found.first() {
            Some(&bug) => bug,
            None if has_room => self.bugs.open(family, known),
            None => return None,
        };
        let mut has_learnt = found.len() != 1 || self.bugs.list[bug].remember(known);
        if let Rule::Serial { .. } = self.contracts.clauses[violation.clause].rule
            && let Some(other) = reading.spoiler.as_ref().filter(|other| other.known.home.is_sure)
        {
            has_learnt |= self.bugs.list[bug].remember_partner(&other.known.home);
        }
        if has_learnt {
            self.learn(bug, known, found.get(1).copied());
        }
        Some(bug)
    }

    /// Draws the consequences of a bug's new home, which may show that `twin` is the same bug.
    fn learn(&mut self, bug: BugIndex, known: &Known, twin: Option<BugIndex>) {
        self.fates.clear();
        self.bugs.list[bug].remember(known);
        if let Some(twin) = twin {
            let keys = self.bugs.list[twin].keys.clone();
            self.merge(twin, bug);
            self.bugs.add_keys(bug, keys);
        }
        self.bugs.add_keys(bug, known.home.keys());
        let family = self.bugs.list[bug].family;
        let is_explained = |&other: &BugIndex| {
            let explains = |known: &Known| self.bugs.list[bug].could_hold(&known.home);
            let other = &self.bugs.list[other];
            !other.is_sure() && other.homes.iter().all(explains)
        };
        for other in self.bugs.of_family(family).filter(is_explained).collect::<Vec<_>>() {
            self.merge(other, bug);
        }
        // Code with no names can get its id from a home that is not its first.
        if self.is_in_baseline(bug)
            && let Some(shown) = self.bugs.list[bug].shown.take()
        {
            self.withdraw(bug, shown);
        }
        for namesake in self.bugs.namesakes(bug).to_vec() {
            self.restate(namesake);
        }
    }

    /// Moves all that `from` has to `into`.
    fn merge(&mut self, from: BugIndex, into: BugIndex) {
        let closed = self.bugs.close(from);
        for known in &closed.homes {
            self.bugs.list[into].remember(known);
        }
        let Some(mut shown) = closed.shown else { return };
        let (dismissed, kept): (Vec<_>, Vec<_>) = std::mem::take(&mut shown.shares)
            .into_iter()
            .partition(|share| self.is_dismissed(share.clause, into));
        dismissed.iter().for_each(|share| self.recount_as_suppressed(share));
        let finding = self.take_finding(from, shown.index);
        let best = self.bugs.list[into].shown.as_ref().map(|shown| shown.rank);
        if !kept.is_empty() && best.is_none_or(|best| shown.rank > best) {
            let finding = Finding { count: 0, observed: 0, ..finding };
            self.show(into, shown.clause, shown.rank, Example { finding, sketch: shown.sketch });
        }
        for share in kept {
            self.count(into, share);
        }
    }

    /// Takes back a finding that has turned out to be dismissed.
    fn withdraw(&mut self, bug: BugIndex, shown: Shown) {
        shown.shares.iter().for_each(|share| self.recount_as_suppressed(share));
        self.take_finding(bug, shown.index);
    }

    fn recount_as_suppressed(&mut self, share: &Share) {
        for (total, count) in self.counts[share.clause].iter_mut().zip(share.counts) {
            *total -= count;
            self.suppressed[share.clause] += count;
        }
    }

    fn take_finding(&mut self, bug: BugIndex, index: usize) -> Finding {
        self.news.retain(|&other| other != bug);
        for later in self.bugs.list.iter_mut().filter_map(|bug| bug.shown.as_mut()) {
            later.index -= usize::from(later.index > index);
        }
        self.findings.remove(index)
    }

    /// Whether a `suppress` line of the clause fits a frame of the way. A call whose callers are not
    /// known is covered too if every known way to its place is.
    fn suppresses(&self, clause: usize, way: &Way) -> bool {
        let lines = || self.contracts.suppressions_of(&self.contracts.clauses[clause]);
        let fits = |way: &Way| lines().any(|line| way.fits(line));
        if lines().next().is_none() || way.has_callers() {
            return fits(way);
        }
        let mut fuller = self.reader.sites.fuller_than(way).peekable();
        fits(way) || fuller.peek().is_some() && fuller.all(|other| fits(other))
    }

    fn is_in_baseline(&self, bug: BugIndex) -> bool {
        !self.baseline.is_empty() && self.ids(bug).iter().any(|id| self.baseline.contains(id))
    }

    /// Whether every violation of the clause that whole stacks have put in this bug is suppressed
    /// for its target's sake.
    fn is_dismissed(&self, clause: usize, bug: BugIndex) -> bool {
        let is_covered = |home: &Home| {
            self.suppresses(clause, &home.first.way) || self.suppresses(clause, &home.last.way)
        };
        let known = &self.bugs.list[bug];
        self.is_in_baseline(bug) || known.is_sure() && known.sure_homes().all(is_covered)
    }
}
