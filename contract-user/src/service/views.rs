//! What the daemon has to show. It posts whole snapshots, so no reader ever holds it up.

use std::{
    sync::{Arc, Mutex, OnceLock, PoisonError},
    time::{Instant, SystemTime},
};

use bytes::Bytes;
use contractmon_core::report::Summary;
use serde::{Serialize, Serializer};

use super::redact::Example;

/// The newest snapshot, which the daemon replaces and the HTTP server reads. Clones share it.
#[derive(Clone)]
pub(super) struct LatestSnapshot(Arc<Mutex<Arc<Snapshot>>>);

pub(super) struct Snapshot {
    pub(super) taken: Instant,
    watches: Vec<WatchView>,
    findings: Vec<FindingView>,
    /// Made by the first client to ask, and shared by the rest.
    watches_json: OnceLock<Bytes>,
    findings_json: OnceLock<Bytes>,
}

#[derive(Serialize)]
pub(super) struct WatchView {
    pub(super) name: String,
    pub(super) selector: String,
    pub(super) contract_files: Vec<String>,
    pub(super) budget: String,
    pub(super) state: State,
    /// Why it is not watching.
    pub(super) reason: Option<String>,
    pub(super) processes: Vec<ProcessView>,
    #[serde(flatten)]
    pub(super) summary: Summary,
}

/// A watch is in the greatest state that any of its processes is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum State {
    /// For a process, or for one to load the contracts' library.
    Waiting,
    Failed,
    Watching,
}

#[derive(Serialize)]
pub(super) struct ProcessView {
    pub(super) pid: u32,
    pub(super) state: State,
    pub(super) detail: String,
}

#[derive(Clone, Serialize)]
pub(super) struct FindingView {
    pub(super) id: u64,
    pub(super) watch: Box<str>,
    #[serde(serialize_with = "rfc3339")]
    pub(super) first_seen: SystemTime,
    #[serde(serialize_with = "rfc3339")]
    pub(super) last_seen: SystemTime,
    pub(super) count: u64,
    pub(super) observed: u64,
    /// Set by the flight recorder, once the file is in place.
    #[serde(serialize_with = "if_set")]
    pub(super) trace: Arc<OnceLock<String>>,
    #[serde(flatten)]
    pub(super) example: Example,
}

fn rfc3339<S: Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_rfc3339_seconds(*time))
}

fn if_set<S: Serializer>(cell: &OnceLock<String>, serializer: S) -> Result<S::Ok, S::Error> {
    cell.get().serialize(serializer)
}

impl Snapshot {
    pub(super) fn new(watches: Vec<WatchView>, mut findings: Vec<FindingView>) -> Self {
        findings.sort_by_key(|finding| std::cmp::Reverse(finding.id));
        Self {
            taken: Instant::now(),
            watches,
            findings,
            watches_json: OnceLock::new(),
            findings_json: OnceLock::new(),
        }
    }

    pub(super) fn watches_json(&self) -> Bytes {
        self.watches_json.get_or_init(|| encode(&self.watches)).clone()
    }

    /// Newest first.
    pub(super) fn findings_json(&self) -> Bytes {
        self.findings_json.get_or_init(|| encode(&self.findings)).clone()
    }
}

fn encode(views: &impl Serialize) -> Bytes {
    serde_json::to_vec(views).unwrap_or_default().into()
}

impl Default for LatestSnapshot {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Arc::new(Snapshot::new(Vec::new(), Vec::new())))))
    }
}

impl LatestSnapshot {
    pub(super) fn post(&self, snapshot: Snapshot) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Arc::new(snapshot);
    }

    pub(super) fn get(&self) -> Arc<Snapshot> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}
