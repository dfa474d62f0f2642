//! One watch's findings as the daemon shows them: numbered, dated, hashed and logged.

use std::{
    collections::VecDeque,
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

/// Its entries are in the order of the analysis's findings.
#[derive(Default)]
pub(super) struct Ledger {
    entries: Vec<Entry>,
    /// Lines over the rate limit wait here. A finding has at most one for each evidence.
    unlogged: VecDeque<Line>,
    limit: RateLimit,
}

struct Entry {
    evidence: Evidence,
    view: FindingView,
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
        for (index, finding) in findings.iter().enumerate() {
            let earlier = self.entries.get(index);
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
            match self.entries.get_mut(index) {
                Some(entry) => *entry = Entry { evidence: finding.evidence, view },
                None => self.entries.push(Entry { evidence: finding.evidence, view }),
            }
        }
        self.log();
        news
    }

    /// Hashes or reveals the strings of the findings that are entered already.
    pub(super) fn restate(&mut self, findings: &[Finding], shows_strings: bool) {
        for (Entry { view, .. }, finding) in self.entries.iter_mut().zip(findings) {
            view.example = Example::new(finding, shows_strings);
        }
        for line in self.unlogged.iter_mut().filter(|_| !shows_strings) {
            line.view.example = Example::new(&line.finding, false);
        }
    }

    /// Brings the counts up to date, and returns every entry.
    pub(super) fn views(&mut self, findings: &[Finding]) -> impl Iterator<Item = FindingView> {
        for (Entry { view, .. }, finding) in self.entries.iter_mut().zip(findings) {
            if std::mem::replace(&mut view.count, finding.count) != finding.count {
                (view.observed, view.last_seen) = (finding.observed, SystemTime::now());
            }
        }
        self.entries.iter().map(|entry| entry.view.clone())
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
