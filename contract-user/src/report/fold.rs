//! Folds violations at the same call sites into one finding.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::{CallReport, Finding, LockReport, Side, advice};
use crate::{
    contract::Contracts,
    detect::{Call, Callees, Evidence, Instance, Violation},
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
        let Violation { clause, evidence, target, spoiler } = violation;
        let total = &mut self.counts[*clause][*evidence as usize];
        *total += 1;
        let is_first_of_its_kind = *total == 1;
        let key =
            |call: &Call| (call.callee, call.site.and_then(|site| Some(self.sites.get(&site)?.1)));
        let key = (
            *clause,
            [key(target.first()), key(target.last()), key(spoiler.first()), key(spoiler.last())],
        );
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
            let value = violation
                .target
                .binding
                .get(variable)
                .or(violation.spoiler.binding.get(variable))?;
            Some((name.clone(), value.clone()))
        });
        let (target, spoiler) =
            (self.side(&violation.target, callees), self.side(&violation.spoiler, callees));
        Finding {
            contract: clause.name.clone(),
            evidence: violation.evidence,
            count: 0,
            observed: 0,
            clause: clause.place.text(),
            defined_at: clause.place.to_string(),
            pid,
            values: values.collect(),
            advice: advice::for_atomicity(&target, &spoiler),
            target,
            spoiler,
        }
    }

    fn side(&self, instance: &Instance, callees: &Callees) -> Side {
        let location = |site: Option<SiteId>| Some(self.sites.get(&site?)?.0.clone());
        let calls = instance.calls.iter().map(|call| CallReport {
            function: callees.name(call.callee).to_owned(),
            args: call.arguments.to_vec(),
            ret: call.result.clone(),
            location: location(call.site),
            locks: call
                .locks
                .iter()
                .map(|held| LockReport {
                    lock: held.lock.clone(),
                    shared: held.shared,
                    taken_at: location(held.site),
                    since: held.since,
                })
                .collect(),
            entered: call.start.moment.position,
            exited: call.end.position,
        });
        let thread = &instance.first().thread;
        Side { tid: thread.tid, thread: thread.name.clone(), calls: calls.collect() }
    }
}
