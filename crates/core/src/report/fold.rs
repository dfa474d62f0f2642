//! Folds violations at the same call sites into one finding.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::{CallReport, Finding, LockReport, Side, advice};
use crate::{
    contract::{Contracts, Rule},
    detect::{Call, Callees, Cause, Evidence, HeldLock, Instance, Violation},
    trace::{CalleeId, Frame, Location, MAX_SITES, SiteId},
};

/// Beyond this, only a clause's first finding of each evidence is kept.
const MAX_FINDINGS: usize = 1024;

/// A function, and the first site declared on the line that calls it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct CallKey {
    callee: CalleeId,
    site: Option<SiteId>,
}

/// What the violations of one finding have in common.
#[derive(PartialEq, Eq, Hash)]
struct FindingKey {
    clause: usize,
    /// The first and last call of each side.
    places: [CallKey; 4],
}

struct DeclaredSite {
    location: Location,
    /// The first site on the same line. Compilers copy calls, and the copies make one finding.
    first_on_line: SiteId,
}

#[derive(PartialEq, Eq, Hash)]
struct SourceLine {
    file: String,
    line: u32,
}

/// A watch's findings so far. Their number is bounded.
pub struct Findings {
    contracts: Arc<Contracts>,
    sites: FxHashMap<SiteId, DeclaredSite>,
    lines: FxHashMap<SourceLine, SiteId>,
    indices: FxHashMap<FindingKey, usize>,
    stacks: FxHashMap<SiteId, Box<[Frame]>>,
    findings: Vec<Finding>,
    /// For each clause, indexed by [`Evidence`].
    counts: Vec<[u64; 2]>,
    baseline: FxHashSet<String>,
    evictions: u64,
    news: Vec<usize>,
}

impl Findings {
    /// With no findings yet.
    pub fn new(contracts: Arc<Contracts>) -> Self {
        Self {
            counts: vec![[0; 2]; contracts.clauses.len()],
            contracts,
            sites: FxHashMap::default(),
            lines: FxHashMap::default(),
            indices: FxHashMap::default(),
            stacks: FxHashMap::default(),
            findings: Vec::new(),
            baseline: FxHashSet::default(),
            evictions: 0,
            news: Vec::new(),
        }
    }

    /// Gives the [ids](Finding::id) of known findings, whose violations then count as suppressed.
    /// Call it before the first violation.
    pub fn set_baseline(&mut self, ids: impl IntoIterator<Item = String>) {
        self.baseline = ids.into_iter().collect();
    }

    /// In the order in which they were first seen. Each keeps its index.
    pub fn all(&self) -> &[Finding] {
        &self.findings
    }

    /// The number of violations of each clause, indexed by [`Evidence`].
    pub fn counts(&self) -> &[[u64; 2]] {
        &self.counts
    }

    /// Violations that were counted, but for which there was no room for a new finding.
    pub fn evictions(&self) -> u64 {
        self.evictions
    }

    /// Whether [`take_news`](Self::take_news) would give any.
    pub fn has_news(&self) -> bool {
        !self.news.is_empty()
    }

    /// The findings that are new, or newly observed, since the last call.
    pub fn take_news(&mut self) -> impl Iterator<Item = &Finding> {
        self.news.drain(..).map(|index| &self.findings[index])
    }

    /// Says where a site is, for the violations that follow.
    pub fn declare_site(&mut self, site: SiteId, location: Location) {
        if self.sites.len() < MAX_SITES && self.lines.len() < MAX_SITES {
            let first = location.file.clone().zip(location.line).map_or(site, |(file, line)| {
                *self.lines.entry(SourceLine { file, line }).or_insert(site)
            });
            self.sites.insert(site, DeclaredSite { location, first_on_line: first });
        }
    }

    /// Counts a violation of process `pid` in the finding for its sites, which may be new.
    pub fn add(&mut self, violation: &Violation, callees: &Callees, pid: u32) {
        let Violation { clause, evidence, target, cause } = violation;
        let total = &mut self.counts[*clause][*evidence as usize];
        *total += 1;
        let is_first_of_its_kind = *total == 1;
        let line = |site: Option<SiteId>| Some(self.sites.get(&site?)?.first_on_line);
        let key = |call: &Call| CallKey { callee: call.callee, site: line(call.site) };
        let places = match cause {
            Cause::Spoiler(spoiler) => {
                [target.first(), target.last(), spoiler.first(), spoiler.last()].map(key)
            }
            Cause::Unguarded { .. } => [key(target.first()); 4],
            Cause::Broken(breakage) => [breakage.held.site, breakage.site, None, None]
                .map(|site| CallKey { callee: 0, site: line(site) }),
        };
        let key = FindingKey { clause: *clause, places };
        let index = match self.indices.get(&key) {
            Some(&index) if self.findings[index].evidence >= *evidence => index,
            Some(&index) => {
                self.findings[index] = Finding {
                    count: self.findings[index].count,
                    ..self.describe(violation, callees, pid)
                };
                self.news.retain(|&other| other != index);
                self.news.push(index);
                index
            }
            None if self.findings.len() < MAX_FINDINGS || is_first_of_its_kind => {
                self.indices.insert(key, self.findings.len());
                self.news.push(self.findings.len());
                self.findings.push(self.describe(violation, callees, pid));
                self.findings.len() - 1
            }
            None => return self.evictions += 1,
        };
        self.findings[index].count += 1;
        self.findings[index].observed += u64::from(*evidence == Evidence::Observed);
    }

    /// Says who the callers are of every call from a site.
    pub fn declare_stack(&mut self, site: SiteId, frames: Box<[Frame]>) {
        if self.stacks.len() < MAX_SITES {
            self.stacks.insert(site, frames);
        }
    }

    fn describe(&self, violation: &Violation, callees: &Callees, pid: u32) -> Finding {
        let clause = &self.contracts.clauses[violation.clause];
        let values = clause.variables.iter().enumerate().filter_map(|(variable, name)| {
            let in_spoiler = || violation.spoiler()?.binding.get(variable);
            let value = violation.target.binding.get(variable).or_else(in_spoiler)?;
            Some((name.clone(), value.clone()))
        });
        let target = self.side(&violation.target, callees);
        let mut spoiler = Side { calls: Vec::new(), ..target.clone() };
        let advice::Words { story, advice } = match (&violation.cause, &clause.rule) {
            (Cause::Spoiler(instance), rule) => {
                spoiler = self.side(instance, callees);
                match rule {
                    Rule::Serial { .. } => {
                        advice::for_serial(violation.evidence, &target, &spoiler)
                    }
                    _ => advice::for_atomicity(violation.evidence, &target, &spoiler),
                }
            }
            (Cause::Unguarded { lock, was_released }, rule) => {
                advice::for_guarded(rule, lock, *was_released, &target)
            }
            (Cause::Broken(breakage), rule) => {
                (spoiler.tid, spoiler.thread) = (breakage.thread.tid, breakage.thread.name.clone());
                let (held, released_at) = (self.lock(&breakage.held), self.location(breakage.site));
                advice::for_invariant(rule, breakage, &held, released_at)
            }
        };
        Finding {
            id: String::new(),
            contract: clause.name.clone(),
            also: Vec::new(),
            function: None,
            suppress: String::new(),
            kind: clause.rule.keyword(),
            evidence: violation.evidence,
            count: 0,
            observed: 0,
            clause: clause.place.text(),
            defined_at: clause.place.to_string(),
            pid,
            values: values.collect(),
            story,
            advice,
            target,
            spoiler,
        }
    }

    fn location(&self, site: Option<SiteId>) -> Option<Location> {
        Some(self.sites.get(&site?)?.location.clone())
    }

    fn lock(&self, held: &HeldLock) -> LockReport {
        let HeldLock { lock, shared, site, since, .. } = held.clone();
        LockReport { lock, shared, taken_at: self.location(site), since }
    }

    pub(crate) fn side(&self, instance: &Instance, callees: &Callees) -> Side {
        let calls = instance.calls.iter().map(|call| CallReport {
            function: callees.name(call.callee).to_owned(),
            args: call.arguments.to_vec(),
            ret: call.result.clone(),
            location: self.location(call.site),
            stack: call
                .site
                .and_then(|site| self.stacks.get(&site))
                .map_or_else(Vec::new, |frames| frames.to_vec()),
            locks: call.locks.iter().map(|held| self.lock(held)).collect(),
            entered: call.start.moment.position,
            exited: call.end.position.max(call.start.moment.position),
        });
        let thread = &instance.first().thread;
        Side { tid: thread.tid, thread: thread.name.clone(), calls: calls.collect() }
    }
}
