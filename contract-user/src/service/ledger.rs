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
use serde_json::Value;

use super::{board::FindingView, limit::RateLimit, redact};

/// Its entries are in the order of the analysis's findings.
#[derive(Default)]
pub(super) struct Ledger {
    entries: Vec<(Evidence, FindingView)>,
    /// Lines over the rate limit wait here. A finding has at most one for each evidence.
    unlogged: VecDeque<FindingView>,
    limit: RateLimit,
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
            let known = self.entries.get(index);
            if known.is_some_and(|(evidence, _)| *evidence == finding.evidence) {
                continue;
            }
            let now = SystemTime::now();
            let view = FindingView {
                id: LAST_ID.fetch_add(1, Ordering::Relaxed) + 1,
                watch: watch.into(),
                first_seen: known.map_or(now, |(_, view)| view.first_seen),
                last_seen: now,
                count: finding.count,
                observed: finding.observed,
                trace: Arc::new(OnceLock::new()),
                example: example(finding, shows_strings),
            };
            self.unlogged.push_back(view.clone());
            news.push((finding, view.clone()));
            match self.entries.get_mut(index) {
                Some(entry) => *entry = (finding.evidence, view),
                None => self.entries.push((finding.evidence, view)),
            }
        }
        self.log();
        news
    }

    /// Hashes or reveals the strings of the findings that are entered already.
    pub(super) fn restate(&mut self, findings: &[Finding], shows_strings: bool) {
        for ((_, view), finding) in self.entries.iter_mut().zip(findings) {
            view.example = example(finding, shows_strings);
        }
        for view in self.unlogged.iter_mut().filter(|_| !shows_strings) {
            redact::hash_strings(Arc::make_mut(&mut view.example));
        }
    }

    /// Brings the counts up to date, and returns every entry.
    pub(super) fn views(&mut self, findings: &[Finding]) -> impl Iterator<Item = FindingView> {
        for ((_, view), finding) in self.entries.iter_mut().zip(findings) {
            if std::mem::replace(&mut view.count, finding.count) != finding.count {
                (view.observed, view.last_seen) = (finding.observed, SystemTime::now());
            }
        }
        self.entries.iter().map(|(_, view)| view.clone())
    }

    /// Writes as many of the waiting lines as the rate limit allows.
    pub(super) fn log(&mut self) {
        while let Some(view) = self.unlogged.pop_front_if(|_| self.limit.allows()) {
            write_line(&view);
        }
    }
}

/// The log is the only place where a finding outlives its watch.
impl Drop for Ledger {
    fn drop(&mut self) {
        self.unlogged.iter().for_each(write_line);
    }
}

/// It has no prefix, so that the line is JSON.
fn write_line(view: &FindingView) {
    let mut line = Vec::new();
    // There is nowhere to report a failure to log.
    let _ =
        json::write_line(&mut line, "violation", view).and_then(|()| io::stderr().write_all(&line));
}

/// The part of a finding that does not change as it recurs.
fn example(finding: &Finding, shows_strings: bool) -> Arc<Value> {
    let mut json = serde_json::to_value(finding).unwrap_or_default();
    if let Some(fields) = json.as_object_mut() {
        fields.retain(|key, _| key != "count" && key != "observed");
    }
    if !shows_strings {
        redact::hash_strings(&mut json);
    }
    Arc::new(json)
}
