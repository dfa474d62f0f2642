//! One event source made of two: probes for native code, and an agent for Java.
//!
//! Each source gets the clauses of its own kind, and each process goes to one source. A JVM goes to the
//! agent, unless the user has asked only for native clauses. The probes need privileges, so they are
//! loaded only once a process needs them.

mod relay;

use std::{ffi::OsString, io, path::Path, pin::Pin, process::Command, sync::Arc};

use contractmon_core::{
    budget::{Probing, Spending},
    contract::Contracts,
    source::{
        EventSource, Note, Notice, Period, Sink, SourceError, WatchId, WatchSpec, WatchStatus,
    },
    trace::{Event, Unchecked},
};
use contractmon_jvm::{JvmMonitor, is_jvm, is_launcher};
use contractmon_probe::{Monitor, Settings};

use self::relay::{Kind, Relay, Trace};

/// Which kinds of clause a watch has, and which of them the user asked for by name.
#[derive(Clone, Copy)]
pub(crate) struct Wants {
    has_native: bool,
    has_java: bool,
    asks_native: bool,
    asks_java: bool,
}

impl Wants {
    pub(crate) fn of(contracts: &Contracts) -> Self {
        let has =
            |is_java| contracts.clauses.iter().filter(move |clause| clause.is_java() == is_java);
        let asks = |is_java| {
            has(is_java)
                .any(|clause| !contracts.is_automatic(clause) && clause.rule.can_be_violated())
        };
        let has_classes = !contracts.classes.is_empty();
        Self {
            has_native: has(false).next().is_some(),
            has_java: has(true).next().is_some() || has_classes,
            asks_native: asks(false),
            asks_java: asks(true) || has_classes,
        }
    }

    /// Whether a JVM goes to the agent.
    fn prefers_java(self) -> bool {
        self.asks_java || self.has_java && !self.asks_native
    }

    /// Whether probes are needed for a process, which may be a JVM.
    pub(crate) fn needs_probes(self, is_jvm: bool) -> bool {
        self.has_native && !(is_jvm && self.prefers_java())
    }
}

/// One watch, and what it is to each source.
struct Route {
    id: WatchId,
    wants: Wants,
    native_spec: WatchSpec,
    follows_descendants: bool,
    native: Option<WatchId>,
    java: WatchId,
    /// Whether the probes have been given a process, and whether the agent has.
    has_used: [bool; 2],
    /// The JVMs that the agent could not be given to, and that get probes instead.
    fallen_back: Vec<u32>,
    trace: Trace,
}

impl Route {
    /// What the probes would say of their clauses, if they have not been given a process.
    fn unprobed(&self) -> Option<Vec<Unchecked>> {
        let contracts = &self.native_spec.contracts;
        let clauses = contracts.clauses.iter().filter(|clause| clause.rule.can_be_violated());
        let unchecked = clauses.map(|clause| {
            let reason = match contracts.is_automatic(clause) {
                true => Unchecked::SKIPPED,
                false => "it is about native code, and only a JVM's Java code was watched; watch it with no Java clause",
            };
            Unchecked { clause: Some(clause.name.clone()), reason: reason.to_owned(), withholds: false }
        });
        (self.native.is_none() || self.has_used == [false, true]).then(|| unchecked.collect())
    }
}

pub(crate) struct Sources {
    settings: Settings,
    native: Option<Monitor>,
    java: JvmMonitor,
    routes: Vec<Route>,
    last_watch: WatchId,
    /// The program that is about to be launched is the `java` command, and has its arguments.
    launches_java: bool,
}

fn only(spec: &WatchSpec, part: fn(&Contracts) -> Contracts) -> WatchSpec {
    WatchSpec { contracts: Arc::new(part(&spec.contracts)), ..spec.clone() }
}

impl Sources {
    /// With `needs_probes`, it fails now if those cannot be loaded. It needs a tokio runtime.
    pub(crate) fn new(settings: Settings, needs_probes: bool) -> Result<Self, SourceError> {
        let java = contractmon_jvm::Settings {
            ring_bytes: 2 * u64::from(settings.ring_bytes),
            noise_seed: settings.noise_seed,
        };
        Ok(Self {
            settings,
            native: needs_probes.then(|| Monitor::new(settings)).transpose()?,
            java: JvmMonitor::new(java),
            routes: Vec::new(),
            last_watch: WatchId::default(),
            launches_java: false,
        })
    }

    fn route(&self, watch: WatchId) -> Option<usize> {
        self.routes.iter().position(|route| route.id == watch)
    }

    fn load_probes(&mut self) -> Result<&mut Monitor, SourceError> {
        match self.native.take() {
            Some(monitor) => Ok(self.native.insert(monitor)),
            None => Ok(self.native.insert(Monitor::new(self.settings)?)),
        }
    }

    /// The route's watch among the probes.
    fn native_watch(&mut self, route: usize) -> Result<WatchId, SourceError> {
        let Route { native, native_spec, follows_descendants, .. } = &self.routes[route];
        let (known, spec, follows) = (*native, native_spec.clone(), *follows_descendants);
        let monitor = self.load_probes()?;
        let watch = known.unwrap_or_else(|| EventSource::add_watch(monitor, spec, follows));
        Ok(*self.routes[route].native.insert(watch))
    }

    /// Does nothing while the probes are not loaded.
    fn with_native<T>(
        &mut self,
        sink: &mut dyn Sink,
        work: impl FnOnce(&mut dyn EventSource, &mut dyn Sink) -> T,
    ) -> Option<T> {
        Some(work(
            self.native.as_mut()?,
            &mut Relay { kind: Kind::Native, routes: &mut self.routes, sink },
        ))
    }

    fn with_java<T>(
        &mut self,
        sink: &mut dyn Sink,
        work: impl FnOnce(&mut dyn EventSource, &mut dyn Sink) -> T,
    ) -> T {
        work(&mut self.java, &mut Relay { kind: Kind::Java, routes: &mut self.routes, sink })
    }

    fn attach_native(
        &mut self,
        route: usize,
        pid: u32,
        sink: &mut dyn Sink,
    ) -> Result<(), SourceError> {
        let watch = self.native_watch(route)?;
        self.routes[route].has_used[Kind::Native as usize] = true;
        self.with_native(sink, |source, sink| source.attach(watch, pid, sink)).unwrap_or(Ok(()))
    }

    fn attach_java(
        &mut self,
        route: usize,
        pid: u32,
        sink: &mut dyn Sink,
    ) -> Result<(), SourceError> {
        let watch = self.routes[route].java;
        self.with_java(sink, |source, sink| source.attach(watch, pid, sink))?;
        self.routes[route].has_used[Kind::Java as usize] = true;
        Ok(())
    }

    /// The probes follow a script's children, and some of those turn out to be JVMs.
    fn hand_over_jvms(&mut self, sink: &mut dyn Sink) {
        for route in 0..self.routes.len() {
            for pid in std::mem::take(&mut self.routes[route].trace.new_jvms) {
                self.with_native(sink, |source, sink| source.release(&[pid], sink));
                // A JVM that was started with the agent comes to it by itself.
                let (id, java) = (self.routes[route].id, self.routes[route].java);
                if !self.launches_java
                    && !self.java.status(java).pids.contains(&pid)
                    && let Err(error) = self.attach_java(route, pid, sink)
                {
                    sink.notice(
                        id,
                        pid,
                        Notice::Note(Note::Warning(format!("a JVM is not watched: {error}"))),
                    );
                }
            }
        }
    }
}

impl EventSource for Sources {
    fn add_watch(&mut self, spec: WatchSpec, follows_descendants: bool) -> WatchId {
        let wants = Wants::of(&spec.contracts);
        self.routes.push(Route {
            id: self.last_watch.advance(),
            wants,
            native_spec: only(&spec, Contracts::native_only),
            follows_descendants,
            native: None,
            java: self.java.add_watch(only(&spec, Contracts::java_only), follows_descendants),
            has_used: [false; 2],
            fallen_back: Vec::new(),
            trace: Trace::default(),
        });
        if wants.has_native && self.native.is_some() {
            // Only loading can fail.
            let _ = self.native_watch(self.routes.len() - 1);
        }
        self.last_watch
    }

    fn remove_watch(&mut self, watch: WatchId, sink: &mut dyn Sink) -> Probing {
        let Some(route) = self.route(watch) else { return Probing::default() };
        let (java, unprobed) = (self.routes[route].java, self.routes[route].unprobed());
        let of_java = self.with_java(sink, |source, sink| source.remove_watch(java, sink));
        let native = self.routes[route].native;
        // With no route, what the probes say of their clauses is dropped.
        self.routes[route].native.take_if(|_| unprobed.is_some());
        let of_native = native
            .and_then(|own| self.with_native(sink, |source, sink| source.remove_watch(own, sink)));
        unprobed
            .into_iter()
            .flatten()
            .for_each(|own| sink.event(watch, Event::Unchecked(Box::new(own))));
        self.routes.remove(route);
        merged(of_native.unwrap_or_default(), of_java)
    }

    fn attach(&mut self, watch: WatchId, pid: u32, sink: &mut dyn Sink) -> Result<(), SourceError> {
        let route = self.route(watch).ok_or(SourceError::NoProcess(pid))?;
        let wants = self.routes[route].wants;
        if wants.needs_probes(is_jvm(pid)) {
            return self.attach_native(route, pid, sink);
        }
        match self.attach_java(route, pid, sink) {
            // With no `-c`, its native code is better watched than nothing.
            Err(error @ SourceError::Refused { .. })
                if !wants.asks_java && wants.has_native && self.load_probes().is_ok() =>
            {
                let text = format!("only native code is watched, since {error}");
                sink.notice(watch, pid, Notice::Note(Note::Warning(text)));
                self.routes[route].fallen_back.push(pid);
                self.attach_native(route, pid, sink)
            }
            outcome => outcome,
        }
    }

    fn launch_arguments(&mut self, watch: WatchId, program: &Path) -> io::Result<Vec<OsString>> {
        let Some(route) = self
            .route(watch)
            .filter(|&own| self.routes[own].wants.prefers_java() && is_launcher(program))
        else {
            return Ok(Vec::new());
        };
        self.launches_java = true;
        self.java.launch_arguments(self.routes[route].java, program)
    }

    fn launch(&mut self, watch: WatchId, mut command: Command) -> io::Result<u32> {
        let route =
            self.route(watch).ok_or_else(|| io::Error::other("its watch has been removed"))?;
        let Route { wants, java, .. } = self.routes[route];
        if !wants.needs_probes(self.launches_java) {
            self.routes[route].has_used[Kind::Java as usize] = true;
            return self.java.launch(java, command);
        }
        if wants.asks_java {
            self.launches_java = true;
            self.java.await_jvms_of(java, &mut command)?;
        }
        let native = self.native_watch(route).map_err(io::Error::other)?;
        self.routes[route].has_used[Kind::Native as usize] = true;
        self.load_probes().map_err(io::Error::other)?.launch(native, command)
    }

    fn release(&mut self, pids: &[u32], sink: &mut dyn Sink) {
        self.with_native(sink, |source, sink| source.release(pids, sink));
        self.with_java(sink, |source, sink| source.release(pids, sink));
    }

    fn rehearse(
        &mut self,
        spec: &WatchSpec,
        pid: u32,
        sink: &mut dyn Sink,
    ) -> Result<(), SourceError> {
        if !Wants::of(&spec.contracts).needs_probes(is_jvm(pid)) {
            return self.with_java(sink, |source, sink| {
                source.rehearse(&only(spec, Contracts::java_only), pid, sink)
            });
        }
        self.load_probes()?;
        let spec = only(spec, Contracts::native_only);
        self.with_native(sink, |source, sink| source.rehearse(&spec, pid, sink)).unwrap_or(Ok(()))
    }

    fn wait(&self) -> Pin<Box<dyn Future<Output = ()> + '_>> {
        let Some(native) = &self.native else { return self.java.wait() };
        Box::pin(async move {
            tokio::select! {
                () = native.wait() => {}
                () = self.java.wait() => {}
            }
        })
    }

    fn step(&mut self, sink: &mut dyn Sink) {
        self.with_native(sink, |source, sink| source.step(sink));
        self.hand_over_jvms(sink);
        self.with_java(sink, |source, sink| source.step(sink));
    }

    fn set_paused(&mut self, is_paused: bool, sink: &mut dyn Sink) {
        self.with_java(sink, |source, sink| source.set_paused(is_paused, sink));
        self.with_native(sink, |source, sink| source.set_paused(is_paused, sink));
    }

    fn status(&self, watch: WatchId) -> WatchStatus {
        let Some(route) = self.route(watch).map(|own| &self.routes[own]) else {
            return WatchStatus::default();
        };
        let native = self
            .native
            .as_ref()
            .zip(route.native)
            .map(|(source, own)| source.status(own))
            .unwrap_or_default();
        let java = self.java.status(route.java);
        WatchStatus {
            pids: [native.pids, java.pids].concat(),
            has_work: native.has_work || java.has_work || !route.trace.new_jvms.is_empty(),
            probing: merged(native.probing, java.probing),
            never_watched: [route.unprobed().unwrap_or(native.never_watched), java.never_watched]
                .concat(),
            exit_status: native.exit_status.or(java.exit_status),
        }
    }

    fn spending(&self, watch: WatchId, period: Period) -> Spending {
        let Some(route) = self.route(watch).map(|own| &self.routes[own]) else {
            return Spending::default();
        };
        let native = self
            .native
            .as_ref()
            .zip(route.native)
            .map(|(source, own)| source.spending(own, period));
        let mut spending = native.unwrap_or_default();
        spending.clauses.extend(self.java.spending(route.java, period).clauses);
        spending
    }
}

/// Where both sources have processes, the worse of each share.
fn merged(native: Probing, java: Probing) -> Probing {
    match (native.probes, java.coverage + java.overhead > 0.0 || java.probes > 0) {
        (_, false) => native,
        (0, true) => java,
        _ => Probing {
            probes: native.probes + java.probes,
            overhead: native.overhead.max(java.overhead),
            coverage: native.coverage.min(java.coverage),
            prediction_coverage: native.prediction_coverage.min(java.prediction_coverage),
        },
    }
}
