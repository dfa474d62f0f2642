//! One watch of the daemon: its processes, its analysis and its findings.

mod symbols;

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use contractmon_core::{
    analysis::Analysis,
    budget::Spending,
    report::{Probing, Summary, metrics::Metrics},
    source::{Note, Notice, SourceError, WatchId},
    trace::{Event, Unchecked},
};
use log::Level;

use self::symbols::Symbols;
use super::{
    config::WatchConfig,
    ledger::Ledger,
    limit::RateLimit,
    recorder::{History, Recorder},
    redact,
    select::{Census, Identity},
    views::{FindingView, ProcessView, State, WatchView},
};

/// After a failure. It doubles each time, since trying means reading the whole program again.
const FIRST_RETRY: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_secs(600);
const STARTING: &str = "the process is starting";

pub(super) struct Watch {
    pub(super) id: WatchId,
    pub(super) config: WatchConfig,
    pub(super) analysis: Analysis,
    pub(super) ledger: Ledger,
    pub(super) history: History,
    /// Selected, and to be attached.
    queue: VecDeque<u32>,
    members: BTreeMap<u32, Member>,
    /// Why the selector names no process.
    absence: Option<String>,
    /// Workers and restarts fail alike, and one line says it for all.
    last_complaint: String,
    has_warned_of_child: bool,
    /// What the metrics have been told so far.
    published: Summary,
    limit: RateLimit,
    symbols: Symbols,
}

/// A process that the watch has tried to attach to.
struct Member {
    identity: Identity,
    state: State,
    detail: String,
    was_attached: bool,
    /// It is here as a descendant of a selected process, and its comings and goings are not logged.
    is_followed: bool,
    /// The last news of it was that it lacks some of the contracts' functions.
    lacks_names: bool,
    patience: Duration,
    /// Set while the monitor does not have the process.
    retry_at: Option<Instant>,
}

impl Watch {
    pub(super) fn new(id: WatchId, config: WatchConfig) -> Self {
        Self {
            id,
            analysis: Analysis::new(config.contracts.clone(), config.probing.options()),
            config,
            ledger: Ledger::default(),
            history: History::default(),
            queue: VecDeque::new(),
            members: BTreeMap::new(),
            absence: None,
            last_complaint: String::new(),
            has_warned_of_child: false,
            published: Summary::default(),
            limit: RateLimit::default(),
            symbols: Symbols::default(),
        }
    }

    /// Takes on a configuration that probes the same way, and gives failures another try.
    pub(super) fn reconfigure(&mut self, config: WatchConfig) {
        let old = std::mem::replace(&mut self.config, config);
        if old.shows_strings != self.config.shows_strings {
            self.restate();
        }
        self.members.retain(|_, member| member.retry_at.is_none());
    }

    /// Its findings as they are listed, with their counts up to date.
    pub(super) fn finding_views(&mut self) -> Vec<FindingView> {
        self.ledger.views(&self.symbols.names.put_on(self.analysis.findings.all())).collect()
    }

    /// Words the listed findings anew.
    fn restate(&mut self) {
        let findings = self.symbols.names.put_on(self.analysis.findings.all());
        self.ledger.restate(&findings, self.config.shows_strings);
    }

    /// Queues the processes to attach to, and returns those to let go of: a process stays until it
    /// exits, or starts a program that is not selected.
    pub(super) fn survey(&mut self, census: &mut Census) -> Vec<u32> {
        let selected = census.select(&self.config.probing.selector);
        self.absence = selected.as_ref().err().cloned();
        let selected = selected.unwrap_or_default();
        let mut strangers = Vec::new();
        self.members.retain(|pid, member| {
            let is_selected = selected.contains(pid);
            if member.retry_at.is_some() {
                return is_selected && Identity::of(*pid).as_ref() == Some(&member.identity);
            }
            let has_left = !is_selected
                && !member.is_followed
                && Identity::of(*pid)
                    .is_some_and(|now| now.program.is_some() && now != member.identity);
            strangers.extend(has_left.then_some(*pid));
            !has_left
        });
        let now = Instant::now();
        let is_due = |pid: &u32| {
            self.members.get(pid).is_none_or(|member| member.retry_at.is_some_and(|at| at <= now))
        };
        self.queue = selected.into_iter().filter(is_due).collect();
        strangers
    }

    /// The monitor has taken in a descendant of one of the watch's processes.
    pub(super) fn follow(&mut self, pid: u32) {
        self.queue.retain(|&queued| queued != pid);
        let member = Identity::of(pid).map(|identity| Member {
            identity,
            state: State::Waiting,
            detail: STARTING.to_owned(),
            was_attached: false,
            is_followed: true,
            lacks_names: false,
            patience: FIRST_RETRY,
            retry_at: None,
        });
        self.members.extend(member.map(|member| (pid, member)));
    }

    /// Forgets the descendants that the monitor no longer holds for this watch.
    pub(super) fn keep_followed(&mut self, held: &[u32]) {
        self.members.retain(|pid, member| !member.is_followed || held.contains(pid));
    }

    /// The processes that have its probes.
    pub(super) fn watched_pids(&self) -> impl Iterator<Item = u32> {
        self.members.keys().copied().filter(|&pid| self.is_watching(pid))
    }

    pub(super) fn has_queue(&self) -> bool {
        !self.queue.is_empty() || !self.symbols.revived.is_empty()
    }

    /// The next process to attach to, which is a member from now on.
    pub(super) fn admit_next(&mut self) -> Option<u32> {
        let pid = self.symbols.revived.pop().or_else(|| self.queue.pop_front())?;
        self.queue.retain(|&queued| queued != pid);
        let member = Member {
            identity: Identity::of(pid)?,
            state: State::Waiting,
            detail: STARTING.to_owned(),
            was_attached: false,
            is_followed: false,
            lacks_names: false,
            patience: (self.members.get(&pid))
                .map_or(FIRST_RETRY, |tried| LONGEST_RETRY.min(2 * tried.patience)),
            retry_at: None,
        };
        self.members.insert(pid, member);
        Some(pid)
    }

    pub(super) fn apply(&mut self, event: Event, recorder: Option<&mut Recorder>) {
        // After an `exec`, the probes of the old program are gone.
        if let Event::ProcessEnd = event {
            self.set_state(self.history.process, State::Waiting, STARTING.to_owned());
        }
        self.history.push(&event);
        self.analysis.apply(event);
        if self.analysis.findings.has_news() {
            self.announce(recorder);
        }
    }

    /// At once, while the history still has the events that led here.
    pub(super) fn announce(&mut self, recorder: Option<&mut Recorder>) {
        self.analysis.findings.take_news().for_each(drop);
        let WatchConfig { name, shows_strings, records, .. } = &self.config;
        let news = self.ledger.enter(name, self.analysis.findings.all(), *shows_strings);
        self.symbols.findings_seen = None;
        if let Some(recorder) = recorder.filter(|_| *records) {
            for (finding, view) in news {
                recorder.record(&self.config, &self.history, finding, view);
            }
        }
    }

    pub(super) fn notice(&mut self, pid: u32, notice: Notice) {
        let is_followed = self.members.get(&pid).is_none_or(|member| member.is_followed);
        let level = if is_followed { Level::Debug } else { Level::Info };
        let lacks_names = match &notice {
            Notice::Waiting(_) | Notice::Failed(SourceError::Unresolved(_)) => Some(true),
            Notice::Resolved => Some(false),
            _ => None,
        };
        if let Some((member, lacks_names)) = self.members.get_mut(&pid).zip(lacks_names) {
            member.lacks_names = lacks_names;
        }
        match notice {
            Notice::Attached { program, probes, predicts } => {
                let evidence = if predicts { "observed and predicted" } else { "observed" };
                let detail = format!("{probes} probes, {evidence} evidence");
                self.say(level, &format!("attached to {program} ({pid}): {detail}"));
                self.set_state(pid, State::Watching, detail);
            }
            Notice::Waiting(_) if self.is_watching(pid) => {}
            Notice::Waiting(names) => {
                if !is_followed {
                    let what = if names.awaits_library {
                        "waits for a library"
                    } else {
                        "waits for its children"
                    };
                    self.complain(Level::Info, pid, what, &names.to_string());
                }
                self.set_state(pid, State::Waiting, names.to_string());
            }
            Notice::Resolved if self.config.contracts.are_all_switched_off() => {
                let detail = "no probes, as every clause is suppressed";
                self.say(level, &format!("attached to {pid}: {detail}"));
                self.set_state(pid, State::Watching, detail.to_owned());
            }
            Notice::Resolved => {}
            Notice::Note(Note::Info(text)) => self.say(Level::Info, &text),
            Notice::Note(Note::Warning(text)) => self.say(Level::Warn, &text),
            Notice::Regime(regime) => self.say(Level::Info, &format!("process {pid}: {regime}")),
            Notice::Exited => {
                if self.members.remove(&pid).is_some_and(|member| member.was_attached) {
                    self.say(level, &format!("process {pid} has exited"));
                }
            }
            Notice::Failed(error) if is_followed => {
                self.members.remove(&pid);
                if !std::mem::replace(&mut self.has_warned_of_child, true) {
                    self.say(Level::Warn, &format!("a child is not watched: {error}"));
                }
            }
            Notice::Failed(error) => self.fail(pid, &error),
        }
    }

    fn is_watching(&self, pid: u32) -> bool {
        self.members.get(&pid).is_some_and(|member| member.state == State::Watching)
    }

    fn set_state(&mut self, pid: u32, state: State, detail: String) {
        if let Some(member) = self.members.get_mut(&pid) {
            (member.state, member.detail) = (state, detail);
            member.was_attached |= state == State::Watching;
        }
    }

    fn fail(&mut self, pid: u32, error: &SourceError) {
        if let Some(member) = self.members.get_mut(&pid) {
            member.retry_at = Some(Instant::now() + member.patience);
        }
        // A process that has exited stays in /proc until its parent reaps it.
        if let SourceError::NoProcess(_) = error {
            return self.set_state(pid, State::Waiting, "it has exited".to_owned());
        }
        self.complain(Level::Warn, pid, "is not watched", &error.to_string());
        self.set_state(pid, State::Failed, error.to_string());
    }

    fn complain(&mut self, level: Level, pid: u32, what: &str, why: &str) {
        if self.last_complaint != why {
            why.clone_into(&mut self.last_complaint);
            self.say(level, &format!("process {pid} {what}: {why}"));
        }
    }

    fn say(&mut self, level: Level, text: &str) {
        // A line that nobody sees must not use up the limit.
        if log::log_enabled!(level) {
            self.limit.log(level, format_args!("{}: {text}", self.config.name));
        }
    }

    /// Brings the metrics up to date, and describes the watch.
    pub(super) fn publish(
        &mut self,
        probing: Probing,
        spending: Spending,
        pending: &[Unchecked],
        metrics: &Metrics,
    ) -> WatchView {
        let WatchConfig { name, contract_names, probing: config, .. } = &self.config;
        let mut summary = self.analysis.summary_with(pending).of_live_run(probing, spending);
        if !self.config.shows_strings {
            redact::hash_overlaps(&mut summary);
        }
        metrics.update(name, &std::mem::replace(&mut self.published, summary.clone()), &summary);
        let best = self.members.values().max_by_key(|member| member.state);
        let reason = match best {
            Some(Member { state: State::Watching, .. }) => None,
            Some(member) => Some(member.detail.clone()),
            None => self.absence.clone().or_else(|| Some("no process matches".to_owned())),
        };
        let processes = self.members.iter().map(|(&pid, member)| ProcessView {
            pid,
            state: member.state,
            detail: member.detail.clone(),
        });
        WatchView {
            name: name.clone(),
            selector: config.selector.to_string(),
            contract_files: contract_names.clone(),
            budget: config.budget.to_string(),
            state: best.map_or(State::Waiting, |member| member.state),
            reason,
            processes: processes.collect(),
            summary,
        }
    }
}
