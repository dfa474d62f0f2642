//! The daemon's loop: finds processes, drains their events, publishes, and reloads.

mod notify;

use std::{
    net::SocketAddr,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::Context;
use contractmon_core::{
    budget::Spending,
    report::{Probing, metrics::Metrics},
    source::{EventSource, Notice, Period, Sink, WatchId},
    trace::Event,
};
use contractmon_probe::{
    Settings,
    signals::{Listening, Stops},
};
use prometheus::IntGauge;
use sd_notify::NotifyState;

use self::notify::notify;
use super::{
    about::About,
    config::{self, Config, WatchConfig},
    http::Server,
    recorder::Recorder,
    rehearsal::rehearse,
    routes,
    select::Census,
    views::{LatestSnapshot, Snapshot},
    watch::Watch,
};
use crate::{
    sources::{Sources, Wants},
    symbols::background::{Addressed, Answer, Fetcher},
};

/// Between two looks for processes, and between two snapshots.
const TICK: Duration = Duration::from_millis(250);
/// The same after an attach, since processes often start in numbers.
const TICK_AFTER_ATTACH: Duration = Duration::from_millis(50);

/// Watches the processes that a configuration selects, and serves what it finds.
pub struct Daemon {
    path: PathBuf,
    stops: Stops,
    source: Box<dyn EventSource>,
    watches: Watches,
    census: Census,
    /// `None` unless debuginfod is enabled.
    fetcher: Option<Fetcher>,
    /// The watch that attached last. They take turns, so that one with many processes delays no other.
    turn: usize,
    metrics: Metrics,
    is_config_in_force: IntGauge,
    latest: LatestSnapshot,
    about: About,
    /// With the address as configured, whose port may be 0.
    server: Option<(SocketAddr, Server)>,
}

#[derive(Default)]
struct Watches {
    all: Vec<Watch>,
    recorder: Option<Recorder>,
}

impl Sink for Watches {
    fn event(&mut self, id: WatchId, event: Event) {
        if let Some(watch) = self.all.iter_mut().find(|watch| watch.id == id) {
            watch.apply(event, self.recorder.as_mut());
        }
    }

    fn notice(&mut self, id: WatchId, pid: u32, notice: Notice) {
        if let Some(watch) = self.all.iter_mut().find(|watch| watch.id == id) {
            watch.notice(pid, notice);
        }
    }

    fn followed(&mut self, id: WatchId, pid: u32) {
        if let Some(watch) = self.all.iter_mut().find(|watch| watch.id == id) {
            watch.follow(pid);
        }
    }
}

impl Daemon {
    /// Starts with eBPF and the Java agent as its event sources. It needs a tokio runtime. `config` is
    /// what `path` holds.
    pub fn start(path: PathBuf, config: Config) -> anyhow::Result<Self> {
        let has_native = |watch: &WatchConfig| Wants::of(&watch.contracts).needs_probes(false);
        let needs_probes = config.watches.is_empty() || config.watches.iter().any(has_native);
        Self::start_with(path, config, || {
            Ok(Box::new(Sources::new(Settings::default(), needs_probes)?))
        })
    }

    /// As [`start`](Self::start), with the event source that `open_source` makes.
    pub fn start_with(
        path: PathBuf,
        config: Config,
        open_source: impl FnOnce() -> anyhow::Result<Box<dyn EventSource>>,
    ) -> anyhow::Result<Self> {
        let metrics = Metrics::new()?;
        let mut daemon = Self {
            path,
            // Before the source and the server start their threads.
            stops: Stops::hold()?,
            source: open_source()?,
            watches: Watches::default(),
            census: Census::default(),
            fetcher: Fetcher::start().context("cannot start the thread that fetches symbols")?,
            turn: 0,
            is_config_in_force: metrics.add_gauge(
                "config_last_reload_successful",
                "Whether the configuration that was read last is in force.",
            )?,
            metrics,
            latest: LatestSnapshot::default(),
            about: About::default(),
            server: None,
        };
        let status = daemon.configure(config)?;
        log::info!("started; {status}");
        notify(&[NotifyState::Ready, NotifyState::Status(&status)]);
        Ok(daemon)
    }

    /// Where it serves its page, its metrics and its API.
    pub fn address(&self) -> Option<SocketAddr> {
        self.server.as_ref().map(|(_, server)| server.address)
    }

    /// Reloads on SIGHUP, and returns on any other of the signals, with every probe out.
    pub async fn run(mut self, signals: &Listening) -> anyhow::Result<()> {
        let has_watchdog = sd_notify::watchdog_enabled().is_some();
        let mut next_tick = Instant::now();
        loop {
            let has_queue = self.watches.all.iter().any(Watch::has_queue);
            tokio::select! {
                biased;
                signal = signals.next() => match signal?.number {
                    libc::SIGHUP => self.reload(),
                    _ => break,
                },
                asked = self.stops.asked() => {
                    asked?;
                    self.source.set_paused(true, &mut self.watches);
                    self.stops.obey();
                    self.source.set_paused(false, &mut self.watches);
                }
                () = tokio::task::yield_now(), if has_queue => {}
                () = self.source.wait() => {}
                () = tokio::time::sleep_until(next_tick.into()) => {}
            }
            self.source.step(&mut self.watches);
            if Instant::now() >= next_tick {
                self.survey();
                self.tend_symbols();
                self.publish();
                if has_watchdog {
                    notify(&[NotifyState::Watchdog]);
                }
                next_tick = Instant::now() + TICK;
            }
            if self.watches.all.iter().any(Watch::has_queue) {
                self.attach_next();
                next_tick = next_tick.min(Instant::now() + TICK_AFTER_ATTACH);
            }
        }
        notify(&[NotifyState::Stopping]);
        while !self.watches.all.is_empty() {
            self.remove(0);
        }
        log::info!("stopped");
        Ok(())
    }

    fn survey(&mut self) {
        self.census.renew();
        for watch in &mut self.watches.all {
            watch.keep_followed(&self.source.status(watch.id).pids);
        }
        let strangers: Vec<u32> =
            self.watches.all.iter_mut().flat_map(|watch| watch.survey(&mut self.census)).collect();
        if !strangers.is_empty() {
            self.source.release(&strangers, &mut self.watches);
        }
    }

    /// Takes what debuginfod has sent, and asks for what is lacking. It never waits for a server.
    fn tend_symbols(&mut self) {
        let Some(fetcher) = &self.fetcher else { return };
        for Addressed { watch: id, content } in fetcher.answers() {
            let Some(watch) = self.watches.all.iter_mut().find(|own| own.id == id) else {
                continue;
            };
            match content {
                Answer::Frames(names) => watch.learn_names(names),
                // All go before any comes back, or they would share the file as it was first read.
                Answer::Functions(program) => {
                    let pids = watch.revive(&program);
                    self.source.release(&pids, &mut self.watches);
                }
            }
        }
        self.watches.all.iter_mut().for_each(|watch| watch.ask_for_symbols(fetcher));
    }

    /// One at a time, since placing probes blocks and the ring has to be drained in between.
    fn attach_next(&mut self) {
        let count = self.watches.all.len();
        let mut turns = (1..=count).map(|offset| (self.turn + offset) % count);
        let Some(turn) = turns.find(|&turn| self.watches.all[turn].has_queue()) else { return };
        self.turn = turn;
        let watch = &mut self.watches.all[turn];
        if let (id, Some(pid)) = (watch.id, watch.admit_next())
            && let Err(error) = self.source.attach(id, pid, &mut self.watches)
        {
            self.watches.notice(id, pid, Notice::Failed(error));
        }
    }

    fn publish(&mut self) {
        let (mut views, mut findings) = (Vec::new(), Vec::new());
        for watch in &mut self.watches.all {
            let status = self.source.status(watch.id);
            let spending = self.source.spending(watch.id, Period::LastMinute);
            views.push(watch.publish(
                status.probing,
                spending,
                &status.never_watched,
                &self.metrics,
            ));
            findings.extend(watch.finding_views());
            watch.ledger.log();
        }
        self.latest.post(Snapshot::new(views, findings));
    }

    fn reload(&mut self) {
        if let Ok(now) = NotifyState::monotonic_usec_now() {
            notify(&[NotifyState::Reloading, now]);
        }
        let status = match Config::load(&self.path).and_then(|config| self.configure(config)) {
            Ok(status) => {
                self.about.accept_reload();
                log::info!("reloaded; {status}");
                status
            }
            Err(error) => {
                self.is_config_in_force.set(0);
                self.about.refuse_reload(&error);
                log::error!("the old configuration stays in force: {error:#}");
                "the last reload failed; the old configuration is in force".to_owned()
            }
        };
        notify(&[NotifyState::Ready, NotifyState::Status(&status)]);
    }

    /// Changes nothing if it fails. Returns a line that says what is configured.
    fn configure(&mut self, config: Config) -> anyhow::Result<String> {
        self.rehearse(&config.watches)?;
        let mut status = config.describe();
        if config.watches.is_empty() {
            let directory = config::drop_in_directory(&self.path);
            status += &format!("; add one in {} and reload", directory.display());
        }
        let is_same = self.watches.recorder.as_ref().map(|r| &r.config) == config.recorder.as_ref();
        let recorder = config.recorder.filter(|_| !is_same).map(Recorder::start).transpose()?;
        let new_address = self.listen(config.listen)?;
        if !is_same {
            self.watches.recorder = recorder;
        }
        self.replace_watches(config.watches);
        self.is_config_in_force.set(1);
        self.publish();
        new_address.inspect(|address| log::info!("listening on {address}"));
        Ok(status)
    }

    /// Fails if one of `configs` would replace a working watch, and not work itself.
    fn rehearse(&mut self, configs: &[WatchConfig]) -> anyhow::Result<()> {
        self.census.renew();
        for config in configs {
            let is_replaced = |old: &&Watch| {
                old.config.probing != config.probing
                    && (old.config.name == config.name
                        || old.config.probing.selector == config.probing.selector)
            };
            let replaced = self.watches.all.iter().filter(is_replaced);
            let watched: Vec<u32> = replaced.flat_map(Watch::watched_pids).collect();
            if !watched.is_empty() {
                rehearse(&mut *self.source, &mut self.watches, config, &watched, &mut self.census)?;
            }
        }
        Ok(())
    }

    /// Returns the address that it is bound to, if that is new.
    fn listen(&mut self, address: SocketAddr) -> anyhow::Result<Option<SocketAddr>> {
        // The old server stops first, since the new one may want its port.
        let old = self.server.take_if(|(configured, _)| *configured != address).map(|old| {
            let addresses = (old.0, old.1.address);
            old.1.stop();
            addresses
        });
        if self.server.is_some() {
            return Ok(None);
        }
        let start = |address: SocketAddr| {
            let is_loopback = address.ip().is_loopback();
            let (latest, about) = (self.latest.clone(), self.about.clone());
            let routes = routes::daemon(self.metrics.clone(), latest, about, is_loopback);
            Server::start(address, routes).with_context(|| format!("cannot listen on {address}"))
        };
        match start(address) {
            Ok(server) => Ok(Some(self.server.insert((address, server)).1.address)),
            Err(error) => {
                if let Some((configured, bound)) = old {
                    self.server = Some((configured, start(bound)?));
                }
                Err(error)
            }
        }
    }

    /// A watch that probes as before keeps its probes and its findings.
    fn replace_watches(&mut self, configs: Vec<WatchConfig>) {
        for index in (0..self.watches.all.len()).rev() {
            let old = &self.watches.all[index].config;
            let successor = configs.iter().find(|config| config.name == old.name);
            if successor.is_none_or(|config| config.probing != old.probing) {
                let old = self.remove(index);
                let stays = successor.map(|config| &*config.contracts);
                self.metrics.retire(&old.config.name, &old.analysis.summary(), stays);
            }
        }
        let mut kept = std::mem::take(&mut self.watches.all);
        let events = self.watches.recorder.as_ref().map_or(0, |recorder| recorder.config.events);
        for config in configs {
            let mut watch = match kept.iter().position(|watch| watch.config.name == config.name) {
                Some(index) => {
                    kept[index].reconfigure(config);
                    kept.swap_remove(index)
                }
                None => {
                    Watch::new(self.source.add_watch(config.spec(), config.probing.follows), config)
                }
            };
            watch.history.resize(if watch.config.records { events } else { 0 });
            self.watches.all.push(watch);
        }
    }

    /// Takes the watch's probes out, and counts and logs what its last events show.
    fn remove(&mut self, index: usize) -> Watch {
        self.source.remove_watch(self.watches.all[index].id, &mut self.watches);
        let mut watch = self.watches.all.remove(index);
        watch.analysis.finish();
        watch.announce(self.watches.recorder.as_mut());
        watch.publish(Probing::default(), Spending::default(), &[], &self.metrics);
        watch
    }
}
