//! Folds violations at the same call sites into one finding.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::{CallReport, Finding, LockReport, Side, advice};
use crate::{
    contract::{Contracts, Rule},
    detect::{Call, Callees, Cause, Evidence, HeldLock, Instance, Violation},
    trace::{CalleeId, Location, MAX_SITES, SiteId},
};

/// Beyond this, only a clause's first finding of each evidence is kept.
const MAX_FINDINGS: usize = 1024;

/// A function, and the first site declared on the line that calls it.
type CallKey = (CalleeId, Option<SiteId>);

pub struct Findings {
    contracts: Arc<Contracts>,
    /// Each site's place, and the first site of that line: compilers copy calls.
    sites: FxHashMap<SiteId, (Location, SiteId)>,
    lines: FxHashMap<(String, u32), SiteId>,
    indices: FxHashMap<(usize, [CallKey; 4]), usize>,
    findings: Vec<Finding>,
    /// For each clause, indexed by [`Evidence`].
    counts: Vec<[u64; 2]>,
    evictions: u64,
    news: Vec<usize>,
}

impl Findings {
    pub fn new(contracts: Arc<Contracts>) -> Self {
        Self {
            counts: vec![[0; 2]; contracts.clauses.len()],
            contracts,
            sites: FxHashMap::default(),
            lines: FxHashMap::default(),
            indices: FxHashMap::default(),
            findings: Vec::new(),
            evictions: 0,
            news: Vec::new(),
        }
    }

    pub fn all(&self) -> &[Finding] {
        &self.findings
    }

    pub fn counts(&self) -> &[[u64; 2]] {
        &self.counts
    }

    pub fn evictions(&self) -> u64 {
        self.evictions
    }

    pub fn has_news(&self) -> bool {
        !self.news.is_empty()
    }

    /// The findings that are new, or newly observed, since the last call.
    pub fn take_news(&mut self) -> impl Iterator<Item = &Finding> {
        self.news.drain(..).map(|index| &self.findings[index])
    }

    pub fn declare_site(&mut self, site: SiteId, location: Location) {
        if self.sites.len() < MAX_SITES && self.lines.len() < MAX_SITES {
            let first = location
                .file
                .clone()
                .zip(location.line)
                .map_or(site, |line| *self.lines.entry(line).or_insert(site));
            self.sites.insert(site, (location, first));
        }
    }

    pub fn add(&mut self, violation: &Violation, callees: &Callees, pid: u32) {
        let Violation { clause, evidence, target, cause } = violation;
        let total = &mut self.counts[*clause][*evidence as usize];
        *total += 1;
        let is_first_of_its_kind = *total == 1;
        let line = |site: Option<SiteId>| Some(self.sites.get(&site?)?.1);
        let key = |call: &Call| (call.callee, line(call.site));
        let places = match cause {
            Cause::Spoiler(spoiler) => {
                [target.first(), target.last(), spoiler.first(), spoiler.last()].map(key)
            }
            Cause::Unguarded { .. } => [key(target.first()); 4],
            Cause::Broken(breakage) => {
                [breakage.held.site, breakage.site, None, None].map(|site| (0, line(site)))
            }
        };
        let key = (*clause, places);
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

    fn describe(&self, violation: &Violation, callees: &Callees, pid: u32) -> Finding {
        let clause = &self.contracts.clauses[violation.clause];
        let values = clause.variables.iter().enumerate().filter_map(|(variable, name)| {
            let in_spoiler = || violation.spoiler()?.binding.get(variable);
            let value = violation.target.binding.get(variable).or_else(in_spoiler)?;
            Some((name.clone(), value.clone()))
        });
        let target = self.side(&violation.target, callees);
        let mut spoiler = Side { calls: Vec::new(), ..target.clone() };
        let (story, advice) = match (&violation.cause, &clause.rule) {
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
            contract: clause.name.clone(),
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
        Some(self.sites.get(&site?)?.0.clone())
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
            locks: call.locks.iter().map(|held| self.lock(held)).collect(),
            entered: call.start.moment.position,
            exited: call.end.position.max(call.start.moment.position),
        });
        let thread = &instance.first().thread;
        Side { tid: thread.tid, thread: thread.name.clone(), calls: calls.collect() }
    }
}
