//! Folds violations into one finding for each bug, and sets aside those that the user has dismissed.
//!
//! A bug is a family of clauses about the same state, and the function in which a target's calls
//! come together, which is called its home. `docs/findings.md` has the rules.
//!
//! | Module | Part |
//! |---|---|
//! | `families` | Which clauses are about the same state |
//! | `sites`, `home`, `reading` | From a violation's stacks to its homes and locks |
//! | `bugs`, `placing` | From a home to its bug, or to being suppressed |
//! | `example`, `names` | What a finding shows: calls, id and `suppress` line |
//!
//! All that is done once for each [`Shape`] of violation. A repeat costs one lookup.

mod bugs;
mod example;
mod families;
mod home;
mod names;
mod placing;
mod reading;
mod sites;

use std::{collections::BTreeSet, sync::Arc};

use rustc_hash::{FxHashMap, FxHashSet};

use self::{
    bugs::{BugIndex, Bugs, Rank, Share, Shown},
    example::{Describer, Example},
    placing::Fate,
    reading::{Reader, Shape},
};
use super::{Finding, Side};
use crate::{
    contract::Contracts,
    detect::{Callees, Evidence, Instance, Violation},
    trace::{Frame, Location, SiteId},
};

/// Beyond this, only a clause's first finding of each evidence is kept.
const MAX_FINDINGS: usize = 1024;
/// The shapes whose fate is remembered. One more makes room by forgetting them all.
const MAX_SHAPES: usize = 1 << 14;
/// A `suppress` line that would need more addresses than this names their modules.
const MAX_GLOBS: usize = 8;

/// A watch's findings so far. Their number is bounded.
pub struct Findings {
    contracts: Arc<Contracts>,
    /// For each clause; see [`families::of`].
    families: Vec<usize>,
    baseline: FxHashSet<String>,
    reader: Reader,
    bugs: Bugs,
    /// Forgotten whenever something is learnt that could change one.
    fates: FxHashMap<Shape, Fate>,
    findings: Vec<Finding>,
    /// For each clause, indexed by [`Evidence`].
    counts: Vec<[u64; 2]>,
    /// For each clause.
    suppressed: Vec<u64>,
    evictions: u64,
    news: Vec<BugIndex>,
}

impl Findings {
    /// With no findings yet.
    pub fn new(contracts: Arc<Contracts>) -> Self {
        Self {
            families: families::of(&contracts),
            baseline: FxHashSet::default(),
            reader: Reader::default(),
            bugs: Bugs::default(),
            fates: FxHashMap::default(),
            findings: Vec::new(),
            counts: vec![[0; 2]; contracts.clauses.len()],
            suppressed: vec![0; contracts.clauses.len()],
            evictions: 0,
            news: Vec::new(),
            contracts,
        }
    }

    /// Gives the [ids](Finding::id) of known findings, whose violations then count as suppressed.
    /// Call it before the first violation.
    pub fn set_baseline(&mut self, ids: impl IntoIterator<Item = String>) {
        self.baseline = ids.into_iter().collect();
    }

    /// In the order in which they were first seen. Each keeps its index, unless stacks show later
    /// that an earlier one is part of another bug, which takes that one out.
    pub fn all(&self) -> &[Finding] {
        &self.findings
    }

    /// The number of violations of each clause that are not suppressed, indexed by [`Evidence`].
    pub fn counts(&self) -> &[[u64; 2]] {
        &self.counts
    }

    /// The number of violations of each clause that a `suppress` line or the baseline covers.
    pub fn suppressed(&self) -> &[u64] {
        &self.suppressed
    }

    /// Violations that were counted, but for which there was no room for a new finding.
    pub fn evictions(&self) -> u64 {
        self.evictions
    }

    /// Whether [`take_news`](Self::take_news) would give any.
    pub fn has_news(&self) -> bool {
        !self.news.is_empty()
    }

    /// The findings that are new, newly observed, or have a new id, since the last call.
    pub fn take_news(&mut self) -> impl Iterator<Item = &Finding> {
        let shown = self.news.drain(..).filter_map(|bug| self.bugs.list[bug].shown.as_ref());
        shown.map(|shown| &self.findings[shown.index])
    }

    /// Says where a site is, for the violations that follow.
    pub fn declare_site(&mut self, site: SiteId, location: Location) {
        if self.reader.sites.declare_location(site, location) {
            self.fates.clear();
        }
    }

    /// Says who the callers are of every call from a site.
    pub fn declare_stack(&mut self, site: SiteId, frames: Box<[Frame]>) {
        if self.reader.sites.declare_stack(site, frames) {
            self.fates.clear();
        }
    }

    /// Counts a violation of process `pid` in the finding for its bug, which may be new, or else as
    /// suppressed.
    pub fn add(&mut self, violation: &Violation, callees: &Callees, pid: u32) {
        let shape = Shape::of(violation);
        let fate = self.fates.get(&shape).copied().unwrap_or_else(|| {
            let fate = self.place(violation, callees);
            if self.fates.len() == MAX_SHAPES {
                self.fates.clear();
            }
            self.fates.insert(shape, fate);
            fate
        });
        let Violation { clause, evidence, .. } = *violation;
        let (bug, rank) = match fate {
            Fate::Suppressed => return self.suppressed[clause] += 1,
            Fate::NoRoom => {
                self.counts[clause][evidence as usize] += 1;
                return self.evictions += 1;
            }
            Fate::Folded { bug, rank } => (bug, rank),
        };
        self.counts[clause][evidence as usize] += 1;
        let best = self.bugs.list[bug].shown.as_ref().map(|shown| shown.rank);
        let is_better = best.is_none_or(|best| rank > best);
        if is_better {
            let reading = self.reader.read(violation, &self.contracts, callees);
            let describer = Describer { sites: &self.reader.sites, callees };
            let mut example = describer.example(
                &self.contracts.clauses[clause],
                violation,
                &reading,
                rank.is_direct,
            );
            example.finding.pid = pid;
            self.show(bug, clause, rank, example);
        }
        let mut counts = [0; 2];
        counts[evidence as usize] = 1;
        if self.count(bug, Share { clause, counts }) || is_better {
            self.restate(bug);
        }
    }

    /// Whether one function made the first call of `target` and then, no higher up in its source,
    /// the last. `None` if the trace does not say where they were made.
    pub(crate) fn is_together(&self, target: &Instance) -> Option<bool> {
        let first = self.reader.sites.location(target.first().site)?;
        let last = self.reader.sites.location(target.last().site)?;
        Some(first.function.as_ref()? == last.function.as_ref()? && first.line <= last.line)
    }

    /// Adds the violations that one event revealed. Two targets that spoil each other show up
    /// together, and the one that holds no lock goes first, so that it can take the blame for both.
    pub(crate) fn add_together(&mut self, violations: &[Violation], callees: &Callees, pid: u32) {
        if violations.len() > 1 {
            for violation in violations {
                if !self.fates.contains_key(&Shape::of(violation)) {
                    self.foresee(violation, callees);
                }
            }
        }
        violations.iter().for_each(|violation| self.add(violation, callees, pid));
    }

    /// Makes `example` the one that the bug's finding shows.
    fn show(&mut self, bug: BugIndex, clause: usize, rank: Rank, example: Example) {
        let Example { finding, sketch } = example;
        let earlier = self.bugs.list[bug].shown.take();
        if earlier.as_ref().is_none_or(|shown| rank.evidence > shown.rank.evidence) {
            self.news.retain(|&other| other != bug);
            self.news.push(bug);
        }
        let (index, shares) = match earlier {
            Some(Shown { index, shares, .. }) => {
                let Finding { count, observed, .. } = self.findings[index];
                let id = std::mem::take(&mut self.findings[index].id);
                self.findings[index] = Finding { id, count, observed, ..finding };
                (index, shares)
            }
            None => {
                self.findings.push(finding);
                (self.findings.len() - 1, Vec::new())
            }
        };
        self.bugs.list[bug].shown = Some(Shown { index, rank, clause, sketch, shares });
    }

    /// Adds to a bug that is shown. Returns whether the clause is new to it.
    fn count(&mut self, bug: BugIndex, share: Share) -> bool {
        let Some(shown) = &mut self.bugs.list[bug].shown else { return false };
        let [predicted, observed] = share.counts;
        self.findings[shown.index].count += predicted + observed;
        self.findings[shown.index].observed += observed;
        match shown.shares.iter_mut().find(|known| known.clause == share.clause) {
            Some(known) => known.counts = [known.counts[0] + predicted, known.counts[1] + observed],
            None => {
                shown.shares.push(share);
                return true;
            }
        }
        false
    }

    /// A bug's id, without and with the name of its file. The second is used only beside a namesake.
    fn ids(&self, bug: BugIndex) -> [String; 2] {
        let bug = &self.bugs.list[bug];
        let family = &self.contracts.clauses[bug.family].name;
        let key = bug.keys.first().map_or("", String::as_str);
        [names::id(&[family, key]), names::id(&[family, key, &bug.file])]
    }

    /// Brings up to date what a finding says of its bug as a whole.
    fn restate(&mut self, index: BugIndex) {
        let bug = &self.bugs.list[index];
        let Some(shown) = &bug.shown else { return };
        let others = shown.shares.iter().filter(|share| share.clause != shown.clause);
        let mut clauses: Vec<_> =
            others.map(|share| &self.contracts.clauses[share.clause]).collect();
        clauses.sort_by_key(|clause| &clause.name);
        clauses.insert(0, &self.contracts.clauses[shown.clause]);
        let globs = globs(bug);
        let items = clauses
            .iter()
            .flat_map(|clause| globs.iter().map(|glob| names::suppress_item(&clause.name, glob)));
        let [plain, with_file] = self.ids(index);
        let id = if self.bugs.namesakes(index).len() > 1 { with_file } else { plain };
        let finding = &mut self.findings[shown.index];
        if std::mem::replace(&mut finding.id, id) != finding.id && !self.news.contains(&index) {
            self.news.push(index);
        }
        finding.function = bug.best().home.function().map(str::to_owned);
        finding.also = clauses[1..].iter().map(|clause| clause.name.clone()).collect();
        finding.suppress = items.collect::<Vec<_>>().join(" ");
        finding.advice =
            shown.sketch.advice(&clauses, &example::whole_span(bug.best(), &bug.homes));
    }

    pub(crate) fn side(&self, instance: &Instance, callees: &Callees) -> Side {
        Describer { sites: &self.reader.sites, callees }.side(instance)
    }

    /// Whether a violation of the clause may make a new bug.
    fn has_room(&self, clause: usize, evidence: Evidence) -> bool {
        self.findings.len() < MAX_FINDINGS && self.bugs.list.len() < 4 * MAX_FINDINGS
            || self.counts[clause][evidence as usize] == 0
    }
}

/// The globs that between them fit a frame of each of a bug's homes.
fn globs(bug: &bugs::Bug) -> BTreeSet<String> {
    let is_sure = bug.is_sure();
    let homes = bug.homes.iter().map(|known| &known.home).filter(|home| home.is_sure == is_sure);
    let steps: Vec<_> = homes.map(|home| home.first.step()).collect();
    let narrow: BTreeSet<_> = steps.iter().map(|step| names::glob_for(&step.label())).collect();
    if narrow.len() <= MAX_GLOBS {
        return narrow;
    }
    steps.iter().map(|step| names::glob_for(names::base_name(&step.module))).collect()
}
