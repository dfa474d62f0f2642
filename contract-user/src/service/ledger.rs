//! One watch's findings as the daemon shows them: numbered, dated, hashed and logged.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    io::{self, Write},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    time::SystemTime,
};

use contractmon_core::{
    detect::Evidence,
    report::{Finding, json},
};

use super::{limit::RateLimit, redact::Example, views::FindingView};

/// A finding whose id changes, as stacks show where it belongs, is entered and logged anew.
#[derive(Default)]
pub(super) struct Ledger {
    /// By the finding's own id.
    entries: HashMap<String, Entry>,
    /// Lines over the rate limit wait here. A finding has at most one for each evidence.
    unlogged: VecDeque<Line>,
    limit: RateLimit,
    /// As the last call that gave it said.
    shows_strings: bool,
}

struct Entry {
    evidence: Evidence,
    edition: Edition,
    view: FindingView,
}

/// Tells whether a finding has had more folded into it since its view was made.
#[derive(PartialEq)]
struct Edition {
    /// The place in the trace of the example's first call.
    entered: Option<u64>,
    advice: String,
    suppress: String,
}

impl Edition {
    fn of(finding: &Finding) -> Self {
        Self {
            entered: finding.target.calls.first().map(|call| call.entered),
            advice: finding.advice.clone(),
            suppress: finding.suppress.clone(),
        }
    }
}

/// A line of the log that has yet to be written.
struct Line {
    view: FindingView,
    /// For hashing the line after all, if a reload asks for that while it waits.
    finding: Finding,
}

impl Ledger {
    /// Enters the findings that are new or newly observed, and returns them.
    pub(super) fn enter<'a>(
        &mut self,
        watch: &str,
        findings: &'a [Finding],
        shows_strings: bool,
    ) -> Vec<(&'a Finding, FindingView)> {
        static LAST_ID: AtomicU64 = AtomicU64::new(0);
        let mut news = Vec::new();
        self.shows_strings = shows_strings;
        for finding in findings {
            let earlier = self.entries.get(&finding.id);
            if earlier.is_some_and(|entry| entry.evidence == finding.evidence) {
                continue;
            }
            let now = SystemTime::now();
            let view = FindingView {
                id: LAST_ID.fetch_add(1, Ordering::Relaxed) + 1,
                watch: watch.into(),
                first_seen: earlier.map_or(now, |entry| entry.view.first_seen),
                last_seen: now,
                count: finding.count,
                observed: finding.observed,
                trace: Arc::new(OnceLock::new()),
                example: Example::new(finding, shows_strings),
            };
            self.unlogged.push_back(Line { view: view.clone(), finding: finding.clone() });
            news.push((finding, view.clone()));
            let entry = Entry { evidence: finding.evidence, edition: Edition::of(finding), view };
            self.entries.insert(finding.id.clone(), entry);
        }
        if self.entries.len() > findings.len() {
            let ids: HashSet<&String> = findings.iter().map(|finding| &finding.id).collect();
            self.entries.retain(|id, _| ids.contains(id));
        }
        self.log();
        news
    }

    /// Hashes or reveals the strings of the findings that are entered already.
    pub(super) fn restate(&mut self, findings: &[Finding], shows_strings: bool) {
        self.shows_strings = shows_strings;
        for finding in findings {
            if let Some(Entry { view, .. }) = self.entries.get_mut(&finding.id) {
                view.example = Example::new(finding, shows_strings);
            }
        }
        for line in self.unlogged.iter_mut().filter(|_| !shows_strings) {
            line.view.example = Example::new(&line.finding, false);
        }
    }

    /// Brings the counts and examples up to date, and returns the view of every finding.
    pub(super) fn views(&mut self, findings: &[Finding]) -> impl Iterator<Item = FindingView> {
        findings.iter().filter_map(|finding| {
            let Entry { edition, view, .. } = self.entries.get_mut(&finding.id)?;
            if std::mem::replace(&mut view.count, finding.count) != finding.count {
                (view.observed, view.last_seen) = (finding.observed, SystemTime::now());
                if std::mem::replace(edition, Edition::of(finding)) != *edition {
                    view.example = Example::new(finding, self.shows_strings);
                }
            }
            Some(view.clone())
        })
    }

    /// Writes as many of the waiting lines as the rate limit allows.
    pub(super) fn log(&mut self) {
        while let Some(line) = self.unlogged.pop_front_if(|_| self.limit.allows()) {
            write_line(&line.view);
        }
    }
}

/// The log is the only place where a finding outlives its watch.
impl Drop for Ledger {
    fn drop(&mut self) {
        self.unlogged.iter().for_each(|line| write_line(&line.view));
    }
}

/// It has no prefix, so that the line is JSON.
fn write_line(view: &FindingView) {
    let mut line = Vec::new();
    // There is nowhere to report a failure to log.
    let _ =
        json::write_line(&mut line, "violation", view).and_then(|()| io::stderr().write_all(&line));
}
