//! The monitor as an [`EventSource`].

use std::{
    collections::HashSet, ffi::OsString, io, os::unix::process::ExitStatusExt, path::Path,
    pin::Pin, process::Command, time::Duration,
};

use contractmon_core::{
    budget::{Probing, Spending},
    source::{
        Catalog, EventSource, Notice, Period, Sink, SourceError, WatchId, WatchSpec, WatchStatus,
    },
    trace::Event,
};

use super::{JvmMonitor, Launch, Member, Watch, finding::no_jvm};
use crate::{
    jars::find_asm,
    launch::{self, Lobby},
    process::{self, Process},
    watched::Books,
};

/// Nothing wakes the monitor when there are records, since that would cost the program a system call.
const BUSY_PAUSE: Duration = Duration::from_millis(10);
const IDLE_PAUSE: Duration = Duration::from_millis(250);
const TOOL_OPTIONS: &str = "JAVA_TOOL_OPTIONS";

impl JvmMonitor {
    /// Returns the flag that has a JVM come to this watch.
    fn open_lobby(&mut self, watch: WatchId) -> io::Result<String> {
        let own = self
            .watches
            .get(&watch)
            .ok_or_else(|| io::Error::other("its watch has been removed"))?;
        find_asm().map_err(io::Error::other)?;
        self.plan(&own.spec, true).map_err(io::Error::other)?;
        let launch =
            self.launch.insert(Launch { watch, lobby: Lobby::open()?, child: None, status: None });
        Ok(launch.lobby.flag())
    }

    /// Has every JVM that `command` starts load the agent, for a caller that starts it in another way.
    /// Each JVM says on its standard error that it has picked up the option.
    pub fn await_jvms_of(&mut self, watch: WatchId, command: &mut Command) -> io::Result<()> {
        let mut options = std::env::var_os(TOOL_OPTIONS).unwrap_or_default();
        options.push(if options.is_empty() { "" } else { " " });
        options.push(self.open_lobby(watch)?);
        command.env(TOOL_OPTIONS, options);
        Ok(())
    }
}

impl EventSource for JvmMonitor {
    fn add_watch(&mut self, spec: WatchSpec, follows_descendants: bool) -> WatchId {
        let watch = Watch {
            spec,
            follows_descendants,
            catalog: Catalog::default(),
            books: Books::default(),
            members: Vec::new(),
            roots: Vec::new(),
            tried: HashSet::new(),
            found: None,
            most_hooks: 0,
        };
        let id = self.last_watch.advance();
        self.watches.insert(id, watch);
        id
    }

    fn remove_watch(&mut self, id: WatchId, sink: &mut dyn Sink) -> Probing {
        self.release(&self.status(id).pids, sink);
        let Some(watch) = self.watches.remove(&id) else { return Probing::default() };
        watch
            .never_watched()
            .into_iter()
            .for_each(|own| sink.event(id, Event::Unchecked(Box::new(own))));
        watch.books.overall.0.shares(watch.most_hooks)
    }

    fn attach(&mut self, id: WatchId, pid: u32, sink: &mut dyn Sink) -> Result<(), SourceError> {
        let root = Process::open(pid)?;
        let follows = self.watches.get(&id).is_some_and(|watch| watch.follows_descendants);
        if process::is_jvm(pid) {
            self.join(id, pid, false)
                .inspect_err(|error| self.note_failure(id, pid, error, sink))?;
        } else if follows && process::may_start_jvm(pid) {
            sink.notice(id, pid, Notice::Waiting(no_jvm(true)));
        } else {
            return Err(no_jvm(false).into());
        }
        if follows {
            self.watches.entry(id).and_modify(|watch| watch.roots.push(root));
            self.search(id, sink);
        }
        Ok(())
    }

    fn launch_arguments(&mut self, watch: WatchId, program: &Path) -> io::Result<Vec<OsString>> {
        if !launch::is_launcher(program) {
            return Ok(Vec::new());
        }
        launch::obstacle(program).map_or(Ok(()), |reason| Err(io::Error::other(reason)))?;
        Ok(vec![self.open_lobby(watch)?.into()])
    }

    fn launch(&mut self, id: WatchId, mut command: Command) -> io::Result<u32> {
        if self.launch.is_none() {
            self.await_jvms_of(id, &mut command)?;
        }
        let launch = self.launch.as_mut().filter(|launch| launch.child.is_none());
        let launch = launch.ok_or_else(|| io::Error::other("only one program can be launched"))?;
        let pid = launch.child.insert(command.spawn()?).id();
        if let Some(watch) = self.watches.get_mut(&id).filter(|watch| watch.spec.follows_children) {
            watch.roots.extend(Process::open(pid));
        }
        Ok(pid)
    }

    fn release(&mut self, pids: &[u32], sink: &mut dyn Sink) {
        for (&id, watch) in &mut self.watches {
            watch.roots.retain(|root| !pids.contains(&root.pid));
            let leaving = watch.members.extract_if(.., |member| pids.contains(&member.pid()));
            // A hand-over that is under way drops its ring when it ends, which says goodbye.
            let mut leaving: Vec<_> = leaving
                .filter_map(|member| {
                    if let Member::Watched(watched) = member { Some(watched) } else { None }
                })
                .collect();
            leaving.iter_mut().for_each(|watched| watched.say_goodbye());
            leaving.iter_mut().for_each(|watched| watch.let_go(id, watched, sink));
        }
    }

    fn rehearse(
        &mut self,
        spec: &WatchSpec,
        pid: u32,
        _: &mut dyn Sink,
    ) -> Result<(), SourceError> {
        Process::open(pid)?;
        if process::is_jvm(pid) {
            self.prepare(spec, pid, false).map(drop)
        } else {
            Err(no_jvm(false).into())
        }
    }

    fn wait(&self) -> Pin<Box<dyn Future<Output = ()> + '_>> {
        let is_busy =
            self.launch.is_some() || self.watches.values().any(|watch| !watch.members.is_empty());
        match self.has_backlog {
            true => Box::pin(tokio::task::yield_now()),
            false => Box::pin(tokio::time::sleep(if is_busy { BUSY_PAUSE } else { IDLE_PAUSE })),
        }
    }

    fn step(&mut self, sink: &mut dyn Sink) {
        self.has_backlog = false;
        let ended =
            self.launch.as_mut().filter(|launch| launch.status.is_none()).and_then(|launch| {
                let status = launch.child.as_mut()?.try_wait().ok()??;
                launch.status = status
                    .code()
                    .or(status.signal().map(|signal| 128 + signal))
                    .map(|own| own as u8);
                Some((launch.watch, launch.child.as_ref()?.id()))
            });
        self.serve_lobby(sink);
        self.search_if_due(sink);
        for id in self.watches.keys().copied().collect::<Vec<_>>() {
            self.tend(id, sink);
        }
        if let Some((id, pid)) = ended
            && self
                .watches
                .get(&id)
                .is_some_and(|watch| watch.found.is_none() && watch.members.is_empty())
        {
            sink.notice(id, pid, Notice::Waiting(no_jvm(false)));
        }
    }

    fn set_paused(&mut self, is_paused: bool, sink: &mut dyn Sink) {
        self.is_paused = is_paused;
        self.step(sink);
    }

    fn status(&self, id: WatchId) -> WatchStatus {
        let Some(watch) = self.watches.get(&id) else { return WatchStatus::default() };
        let hooks = watch
            .watched()
            .filter_map(|watched| watched.translator.hooks)
            .reduce(|sum, own| sum + own);
        let mut pids: Vec<u32> = watch.members.iter().map(Member::pid).collect();
        pids.extend(
            watch
                .roots
                .iter()
                .map(|root| root.pid)
                .filter(|pid| !pids.contains(pid))
                .collect::<Vec<_>>(),
        );
        // A JVM that has been refused is no reason to go on.
        let may_start_one = |root: &Process| !watch.tried.contains(&root.pid) && !root.has_ended();
        WatchStatus {
            pids,
            has_work: !watch.members.is_empty() || watch.roots.iter().any(may_start_one),
            probing: hooks.map(|hooks| watch.books.recent.0.shares(hooks)).unwrap_or_default(),
            never_watched: watch.never_watched(),
            exit_status: self
                .launch
                .as_ref()
                .filter(|launch| launch.watch == id)
                .and_then(|launch| launch.status),
        }
    }

    fn spending(&self, id: WatchId, period: Period) -> Spending {
        let Some(watch) = self.watches.get(&id) else { return Spending::default() };
        let (_, ledger) = match period {
            Period::LastMinute => &watch.books.recent,
            Period::WholeWatch => &watch.books.overall,
        };
        ledger.spending(watch.spec.contracts.clauses.iter().map(|clause| &*clause.name))
    }
}
