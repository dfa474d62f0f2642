//! The flight recorder: saves the events that led to a finding, once a replay has confirmed them.
//! It works on a thread of its own, so a slow disk cannot hold up the detector.

mod excerpt;
mod history;
mod store;

#[cfg(test)]
mod tests;

use std::{
    io,
    sync::{Arc, mpsc},
    thread::JoinHandle,
};

use anyhow::Context;
use contractmon_core::{
    analysis::Analysis, contract::Contracts, detect::Options, report::Finding, trace::Reader,
};

use self::excerpt::Excerpt;
pub(super) use self::history::History;
use super::{
    config::{RecorderConfig, WatchConfig},
    limit::RateLimit,
    views::FindingView,
};

/// For all waiting jobs together. Each counts as at least `SHORTEST_TRACE`.
const MAX_WAITING_EVENTS: usize = 1 << 20;
/// Tried first, and lengthened until the replay confirms the finding.
const SHORTEST_TRACE: usize = 1024;

pub(super) struct Recorder {
    pub(super) config: RecorderConfig,
    jobs: Option<mpsc::Sender<Job>>,
    room: Arc<tokio::sync::Semaphore>,
    thread: Option<JoinHandle<()>>,
    limit: RateLimit,
}

struct Job {
    contracts: Arc<Contracts>,
    options: Options,
    finding: Finding,
    view: FindingView,
    excerpt: Excerpt,
    _room: tokio::sync::OwnedSemaphorePermit,
}

impl Recorder {
    pub(super) fn start(config: RecorderConfig) -> io::Result<Self> {
        let (jobs, waiting) = mpsc::channel::<Job>();
        let own_config = config.clone();
        let thread = std::thread::Builder::new().name("recorder".to_owned()).spawn(move || {
            let mut limit = RateLimit::default();
            for job in waiting {
                if let Err(error) = job.save(&own_config) {
                    warn(&mut limit, &job.view, &format!("{error:#}"));
                }
            }
        })?;
        Ok(Self {
            config,
            jobs: Some(jobs),
            room: Arc::new(tokio::sync::Semaphore::new(MAX_WAITING_EVENTS)),
            thread: Some(thread),
            limit: RateLimit::default(),
        })
    }

    pub(super) fn record(
        &mut self,
        watch: &WatchConfig,
        history: &History,
        finding: &Finding,
        view: FindingView,
    ) {
        let excerpt = history.excerpt(finding.pid);
        let weight = excerpt.events.len().max(SHORTEST_TRACE) as u32;
        let (Some(jobs), Ok(_room)) =
            (&self.jobs, self.room.clone().try_acquire_many_owned(weight))
        else {
            return warn(&mut self.limit, &view, "too many traces are waiting to be written");
        };
        let (contracts, options) = (watch.contracts.clone(), watch.probing.options());
        let job = Job { contracts, options, finding: finding.clone(), view, excerpt, _room };
        if let Err(mpsc::SendError(job)) = jobs.send(job) {
            warn(&mut self.limit, &job.view, "the recorder has stopped");
        }
    }
}

/// Waits for the traces that are not written yet.
impl Drop for Recorder {
    fn drop(&mut self) {
        self.jobs = None;
        drop(self.thread.take().map(JoinHandle::join));
    }
}

fn warn(limit: &mut RateLimit, view: &FindingView, reason: &str) {
    let FindingView { watch, id, .. } = view;
    limit.log(log::Level::Warn, format_args!("{watch}: no trace of finding {id}: {reason}"));
}

impl Job {
    fn save(&self, config: &RecorderConfig) -> anyhow::Result<()> {
        let mut length = SHORTEST_TRACE;
        let trace = loop {
            let trace = self.excerpt.trace_of_last(length)?;
            if self.is_confirmed_by(&trace) {
                break trace;
            }
            anyhow::ensure!(
                length < self.excerpt.events.len(),
                "the last {} events do not show it; raise `events` under [recorder]",
                config.events
            );
            length *= 4;
        };
        let path = store::save(config, &self.file_stem(), &trace)
            .with_context(|| format!("cannot write to {}", config.directory.display()))?;
        self.view.trace.get_or_init(|| path.display().to_string());
        Ok(())
    }

    fn file_stem(&self) -> String {
        let time = humantime::format_rfc3339_seconds(self.view.last_seen).to_string();
        let contract: String = self.finding.contract.chars().take(32).collect();
        let FindingView { watch, id, .. } = &self.view;
        let stem = format!("{}-{id}-{watch}-{contract}", time.replace([':', '-'], ""));
        stem.replace(|letter: char| !letter.is_alphanumeric() && letter != '-', "_")
    }

    /// Reads the very bytes that will be saved, as `replay` would.
    fn is_confirmed_by(&self, trace: &[u8]) -> bool {
        let mut analysis = Analysis::new(self.contracts.clone(), self.options);
        let is_read = Reader::default().read(trace, &mut |event| analysis.apply(event)).is_ok();
        analysis.finish();
        let is_same = |replayed: &Finding| {
            replayed.contract == self.finding.contract
                && replayed.evidence >= self.finding.evidence
                // Two bugs behind one wrapper have the same places.
                && replayed.function == self.finding.function
                && places(replayed) == places(&self.finding)
        };
        is_read && analysis.findings.all().iter().any(is_same)
    }
}

#[derive(PartialEq)]
struct CallPlace<'a> {
    function: &'a str,
    location: Option<String>,
}

/// The first and last call of each side, which tell a clause's findings apart.
fn places(finding: &Finding) -> Vec<CallPlace<'_>> {
    let sides = [&finding.target, &finding.spoiler].into_iter();
    let ends = sides.flat_map(|side| [side.calls.first(), side.calls.last()]).flatten();
    ends.map(|call| CallPlace {
        function: &call.function,
        location: call.location.as_ref().map(ToString::to_string),
    })
    .collect()
}
