//! What `run` and `attach` share: one watch, its recording, its metrics and its report.

mod warnings;

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use contractmon_core::{
    analysis::Analysis,
    budget::{Budget, Spending},
    contract::Contracts,
    report::{Probing, Summary, metrics::Metrics},
    source::{
        EventSource, Note, Notice, Period, Sink, SourceError, Unresolved, WatchId, WatchSpec,
    },
    text::printable,
    trace::Event,
};
use contractmon_probe::{Settings, signals::Stops};
use rustix::process::{Resource, Rlimit};

use self::warnings::Warnings;
use super::{
    flags::{
        self, BaselineFlag, ContractFlags, DetectorFlags, Format, ReportFlags, ReportWriter,
        StrictFlag,
    },
    output::Recording,
};
use crate::{
    service,
    sources::{Sources, Wants},
    symbols,
};

const PUBLISH_PAUSE: Duration = Duration::from_millis(100);
/// A server may start children without end, and each would have its line.
const MAX_ANNOUNCED_CHILDREN: usize = 16;

#[derive(clap::Args)]
pub(super) struct LiveFlags {
    #[command(flatten)]
    contracts: ContractFlags,
    #[command(flatten)]
    detector: DetectorFlags,
    #[command(flatten)]
    report: ReportFlags,
    #[command(flatten)]
    strict: StrictFlag,
    #[command(flatten)]
    baseline: BaselineFlag,
    /// Save the events, for `replay`; they include the strings that contracts compare
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// Serve Prometheus metrics at /metrics, such as on 127.0.0.1:9878
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// The share of a process's running time that probes may take, or `off` [default: off for run, 2% for attach]
    #[arg(long, value_name = "SHARE")]
    budget: Option<Budget>,
    /// Look here for separate debug files; may be repeated
    #[arg(long, value_name = "DIR")]
    debug_dir: Vec<PathBuf>,
    /// The size of the ring buffer that events wait in
    #[arg(long, value_name = "KIB", default_value_t = Settings::default().ring_bytes >> 10, value_parser = clap::value_parser!(u32).range(32..=1 << 20))]
    ring_kib: u32,
    /// Attach probes one at a time, as on kernels before 6.6.35
    #[arg(long, hide_short_help = true)]
    no_multi_links: bool,
}

impl LiveFlags {
    /// What symbols are needed for, before `live` has a process.
    pub(super) fn wanted<'a>(&'a self, live: &'a Live) -> symbols::Wanted<'a> {
        symbols::Wanted { contracts: &live.contracts, directories: &self.debug_dir }
    }
}

/// How the subcommand wants its watch.
pub(super) struct Mode<'a> {
    pub(super) default_budget: Budget,
    /// Of a launched program.
    pub(super) follows_children: bool,
    /// Of a process that is attached to.
    pub(super) follows_descendants: bool,
    pub(super) default_output: Box<dyn flags::Stream>,
    pub(super) program: &'a Path,
    pub(super) is_jvm: bool,
    /// Print `attached` once probes are live.
    pub(super) announces: bool,
    pub(super) noise_seed: Option<std::num::NonZeroU64>,
}

pub(super) struct Live {
    pub(super) source: Box<dyn EventSource>,
    pub(super) watch: WatchId,
    pub(super) sink: LiveSink,
    contracts: Arc<Contracts>,
    strict: StrictFlag,
    report: ReportWriter,
    metrics: Option<Metrics>,
    process: String,
    published: (Instant, Summary),
}

pub(super) struct LiveSink {
    analysis: Analysis,
    recording: Option<Recording>,
    recording_error: Option<anyhow::Error>,
    warnings: Warnings,
    announces: bool,
    budget: Budget,
    pub(super) has_resolved: bool,
    /// Every clause is suppressed, so no probe will go live.
    is_idle: bool,
    is_waiting: bool,
    /// Of the programs that lacked some names, the one that lacked fewest.
    unresolved: Option<Unresolved>,
    /// The first process that could not be watched.
    failure: Option<(u32, SourceError)>,
    /// Lines that say `attached`. They wait until all that is being attached now is live.
    announcements: Vec<String>,
    announced_children: usize,
    has_warned_of_child: bool,
    pub(super) first_pid: u32,
}

/// Each process takes several descriptors, and the usual soft limit is 1024.
pub(super) fn raise_descriptor_limit() -> io::Result<()> {
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    Ok(rustix::process::setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?)
}

pub(super) fn runtime() -> io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

impl Live {
    /// Needs a tokio runtime.
    pub(super) fn start(flags: &LiveFlags, mode: Mode) -> anyhow::Result<Self> {
        let mut contracts = flags.contracts.compile()?;
        super::misreadings::warn_before_watching(&mut contracts, mode.program, &flags.debug_dir);
        let contracts = Arc::new(contracts);
        flags::check_debug_directories(&flags.debug_dir)?;
        let mut analysis = Analysis::new(contracts.clone(), flags.detector.options());
        flags.baseline.apply_to(&mut analysis.findings)?;
        let mut source: Box<dyn EventSource> = Box::new(Sources::new(
            Settings {
                ring_bytes: flags.ring_kib << 10,
                use_multi_links: !flags.no_multi_links,
                noise_seed: mode.noise_seed,
            },
            Wants::of(&contracts).needs_probes(mode.is_jvm),
        )?);
        let process = mode
            .program
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .trim_end_matches(" (deleted)")
            .to_owned();
        let metrics = flags
            .listen
            .as_deref()
            .map(|address| serve(address, &process, &analysis))
            .transpose()?;

        let mut in_use = [flags::source_paths(&contracts), vec![mode.program]].concat();
        in_use.extend(flags.baseline.path());
        let report = flags.report.open(mode.default_output, &in_use)?;
        in_use.extend(flags.report.output.as_deref());
        let recording =
            flags.record.as_ref().map(|path| Recording::open(path, &in_use)).transpose()?;
        let budget = flags.budget.unwrap_or(mode.default_budget);
        let spec = WatchSpec {
            contracts: contracts.clone(),
            evidence: flags.detector.evidence(),
            budget,
            debug_directories: flags.debug_dir.clone(),
            follows_children: mode.follows_children,
        };
        let watch = source.add_watch(spec, mode.follows_descendants);
        // Only `run`, which announces nothing, reports on standard error.
        let is_report_alongside =
            !mode.announces && flags.report.output.is_none() && flags.report.format == Format::Text;
        let sink = LiveSink {
            analysis,
            recording,
            recording_error: None,
            warnings: Warnings::new(is_report_alongside),
            announces: mode.announces,
            budget,
            has_resolved: false,
            is_idle: contracts.are_all_switched_off(),
            is_waiting: false,
            unresolved: None,
            failure: None,
            announcements: Vec::new(),
            announced_children: 0,
            has_warned_of_child: false,
            first_pid: 0,
        };
        Ok(Self {
            source,
            watch,
            sink,
            contracts,
            strict: flags.strict,
            report,
            metrics,
            process,
            published: (Instant::now(), Summary::default()),
        })
    }

    /// With no budget, nothing but the monitor's own speed keeps the ring from filling, so on a busy
    /// host it must not wait for a CPU. Call it once the program has started, which would inherit it.
    pub(super) fn hurry_if_unbudgeted(&self) {
        const NICENESS: i32 = -10;
        let is_default = rustix::process::getpriority_process(None) == Ok(0);
        if self.sink.budget == Budget::OFF && is_default {
            // Without CAP_SYS_NICE it stays as it is, and any loss is counted.
            let _ = rustix::process::setpriority_process(None, NICENESS);
        }
    }

    /// Scripts wait for these lines, so they have no prefix and no log level.
    pub(super) fn announce(&mut self) {
        for line in self.sink.announcements.drain(..) {
            let _ = writeln!(io::stderr(), "{line}");
        }
    }

    pub(super) fn step(&mut self) {
        self.source.step(&mut self.sink);
        self.sink.warnings.flush();
        self.announce();
        // A count is final only at the end, so the report waits; a long watch should not be mute.
        for finding in self.sink.analysis.findings.take_news().filter(|_| self.sink.announces) {
            log::info!(
                "{} violation of {}: {}",
                finding.evidence.as_str(),
                printable(&finding.contract),
                printable(&finding.advice)
            );
        }
        if self.published.0.elapsed() >= PUBLISH_PAUSE {
            self.sink.record(Recording::save);
            let spending = self.source.spending(self.watch, Period::LastMinute);
            let summary = self.summary(self.source.status(self.watch).probing, spending);
            if let Some(metrics) = &self.metrics {
                metrics.update(&self.process, &self.published.1, &summary);
            }
            self.published = (Instant::now(), summary);
        }
    }

    /// Stops this process for job control, with the watched ones left alone meanwhile.
    pub(super) fn stop_for(&mut self, stops: &Stops) {
        self.source.set_paused(true, &mut self.sink);
        stops.obey();
        self.source.set_paused(false, &mut self.sink);
    }

    fn summary(&self, probing: Probing, spending: Spending) -> Summary {
        let pending = self.source.status(self.watch).never_watched;
        self.sink.analysis.summary_with(&pending).of_live_run(probing, spending)
    }

    /// Takes the probes out and writes the report. Returns whether there were findings.
    pub(super) fn finish(mut self) -> anyhow::Result<bool> {
        // The accounts are settled when the processes are let go.
        self.source.release(&self.source.status(self.watch).pids, &mut self.sink);
        let spending = self.source.spending(self.watch, Period::WholeWatch);
        let probing = self.source.remove_watch(self.watch, &mut self.sink);
        self.sink.analysis.finish();
        self.sink.record(if self.sink.has_resolved { Recording::begin } else { Recording::save });
        let summary = self.summary(probing, spending);
        let LiveSink {
            analysis, recording_error, has_resolved, unresolved, failure, warnings, ..
        } = self.sink;
        let unwatched = match failure {
            // A program may end by running one that has nothing to do with the contracts.
            Some((_, error)) if !matches!(error, SourceError::Unresolved(_)) => Some(error.into()),
            Some((_, error)) if !has_resolved || self.sink.announces => Some(error.into()),
            _ if has_resolved => None,
            _ => unresolved.map(anyhow::Error::from),
        };
        if unwatched.is_none() && !has_resolved {
            log::warn!("the program ended while it was being loaded, so nothing was watched");
        }
        let has_findings = !analysis.findings.all().is_empty();
        // A report of nothing would look like a clean one.
        let has_report =
            unwatched.is_none() || summary.events > 0 || has_resolved && !self.sink.announces;
        warnings.finish(has_report.then_some(&summary));
        if has_report {
            self.report.write(&symbols::named(analysis.findings.all()), &summary)?;
        }
        match unwatched.or(recording_error) {
            Some(error) if has_findings => log::error!("{error:#}"),
            Some(error) => return Err(error),
            None if has_findings => {}
            None => self.strict.enforce(&summary)?,
        }
        Ok(has_findings)
    }
}

fn serve(address: &str, process: &str, analysis: &Analysis) -> anyhow::Result<Metrics> {
    let metrics = Metrics::new()?;
    metrics.update(process, &Summary::default(), &analysis.summary());
    let bound = service::http::serve_metrics(address, metrics.clone())
        .with_context(|| format!("cannot listen on {address}"))?;
    log::info!("listening on {bound}");
    Ok(metrics)
}

impl LiveSink {
    /// A full disk ends the recording, not the watch.
    fn record(&mut self, write: impl FnOnce(&mut Recording) -> io::Result<()>) {
        if let Some(recording) = &mut self.recording
            && let Err(error) = write(recording)
        {
            let error = anyhow::Error::new(error)
                .context(format!("the recording in {} is incomplete", recording.path.display()));
            log::warn!("{error:#}");
            (self.recording, self.recording_error) = (None, Some(error));
        }
    }

    fn lacks(&mut self, names: Unresolved) {
        if self.unresolved.as_ref().is_none_or(|best| names.errors.len() <= best.errors.len()) {
            self.unresolved = Some(names);
        }
    }
}

impl Sink for LiveSink {
    fn event(&mut self, _: WatchId, event: Event) {
        self.record(|recording| recording.add(&event));
        if let Event::Unchecked(unchecked) = &event {
            self.warnings.note_reason(&unchecked.reason);
        }
        self.analysis.apply(event);
    }

    fn notice(&mut self, _: WatchId, pid: u32, notice: Notice) {
        match notice {
            Notice::Attached { program, probes, predicts } => {
                // The program is about to run, and may have output of its own.
                self.warnings.flush();
                let evidence = if predicts { "observed and predicted" } else { "observed" };
                let line = format!(
                    "attached to {} ({pid}): {probes} probes, {evidence} evidence, budget {}",
                    printable(&program),
                    self.budget
                );
                self.announced_children += usize::from(pid != self.first_pid);
                if self.announces && pid == self.first_pid {
                    self.announcements.insert(0, line)
                } else if self.announces && self.announced_children <= MAX_ANNOUNCED_CHILDREN {
                    self.announcements.push(line)
                } else {
                    log::debug!("{line}")
                }
            }
            Notice::Waiting(names) => {
                if self.announces && pid == self.first_pid && !self.has_resolved && !self.is_waiting
                {
                    let what = match names.awaits_library {
                        true => "load the contracts' library",
                        false => "start a program that has the contracts' functions",
                    };
                    self.announcements.push(format!("attached to {pid}: waiting for it to {what}"));
                    self.is_waiting = true;
                }
                self.lacks(names);
            }
            Notice::Resolved => {
                if self.is_idle && self.announces && !self.has_resolved {
                    let line =
                        format!("attached to {pid}: no probes, as every clause is suppressed");
                    self.announcements.push(line);
                }
                self.has_resolved = true;
            }
            Notice::Note(Note::Info(text)) => log::info!("{}", printable(&text)),
            Notice::Note(Note::Warning(text)) => self.warnings.add(text),
            Notice::Regime(regime) => log::info!("process {pid}: {regime}"),
            // Most of what a script starts has nothing to do with the contracts.
            Notice::Failed(SourceError::Unresolved(names)) if pid != self.first_pid => {
                self.lacks(names)
            }
            Notice::Failed(SourceError::NoProcess(_)) | Notice::Exited => {}
            // The verdicts say that a child of an attached process went unwatched.
            Notice::Failed(error) if self.announces && pid != self.first_pid => {
                if !std::mem::replace(&mut self.has_warned_of_child, true) {
                    log::warn!("a child is not watched: {error}");
                }
            }
            Notice::Failed(error) => {
                if !self.announces && (pid != self.first_pid || self.has_resolved) {
                    log::warn!("no longer watched: {error}");
                }
                // A refusal matters more than an earlier lack of names.
                self.failure.take_if(|(_, first)| matches!(first, SourceError::Unresolved(_)));
                self.failure.get_or_insert((pid, error));
            }
        }
    }
}
