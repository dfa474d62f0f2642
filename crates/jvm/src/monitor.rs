//! All watches of JVMs: finds the processes, and takes each from its hand-over to its end.

mod finding;
mod source;

use std::{
    collections::{HashMap, HashSet},
    num::NonZeroU64,
    process::Child,
    sync::Arc,
    thread::JoinHandle,
    time::Instant,
};

use contractmon_core::{
    contract::FunctionId,
    source::{
        Catalog, Evidence, Note, Notice, Output, PlanError, Sink, SourceError, WatchId, WatchSpec,
    },
    trace::{Event, Unchecked},
};

use crate::{
    handover::Handover,
    jars::find_asm,
    launch::Lobby,
    plan::{Conditions, Plan},
    process::Process,
    ring::Ring,
    watched::{Books, Progress, Watched},
};

/// What holds for every watch.
#[derive(Clone, Copy)]
pub struct Settings {
    /// The size of each JVM's ring.
    pub ring_bytes: u64,
    /// With one, threads are held up before a target's last call.
    pub noise_seed: Option<NonZeroU64>,
}

struct Watch {
    spec: WatchSpec,
    follows_descendants: bool,
    catalog: Catalog,
    books: Books,
    members: Vec<Member>,
    /// The processes whose descendants are looked through for JVMs.
    roots: Vec<Process>,
    /// The JVMs among those that have been tried.
    tried: HashSet<u32>,
    /// The names that some JVM is known to have had. `None` until one has been watched.
    found: Option<HashSet<FunctionId>>,
    most_hooks: usize,
}

enum Member {
    /// The hand-over blocks, and may change its thread's user, so it has a thread of its own.
    Joining(Arc<Handover>, JoinHandle<Result<Ring, SourceError>>),
    Watched(Box<Watched>),
}

impl Member {
    fn pid(&self) -> u32 {
        match self {
            Self::Joining(handover, _) => handover.process.pid,
            Self::Watched(watched) => watched.process.pid,
        }
    }
}

/// A program that is started with the agent.
struct Launch {
    watch: WatchId,
    lobby: Lobby,
    child: Option<Child>,
    status: Option<u8>,
}

/// Watches the Java code of JVMs. Dropping it has every agent undo its work.
pub struct JvmMonitor {
    settings: Settings,
    watches: HashMap<WatchId, Watch>,
    last_watch: WatchId,
    launch: Option<Launch>,
    last_search: Instant,
    has_backlog: bool,
    is_paused: bool,
}

impl JvmMonitor {
    /// It touches nothing until it is given a process.
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            watches: HashMap::new(),
            last_watch: WatchId::default(),
            launch: None,
            last_search: Instant::now(),
            has_backlog: false,
            is_paused: false,
        }
    }

    /// Prediction is the default for a JVM that is watched from its start, and wherever a clause is
    /// about locks.
    fn plan(&self, spec: &WatchSpec, is_from_start: bool) -> Result<Plan, PlanError> {
        let needs_locks = spec.contracts.clauses.iter().any(|clause| clause.rule.needs_locks());
        let has_budget = spec.budget.share().is_some();
        let conditions = Conditions {
            predicts: spec
                .evidence
                .map_or(is_from_start || needs_locks, |own| own == Evidence::Predicted),
            waits_for_room: is_from_start && !has_budget,
            has_budget,
            noise_seed: self.settings.noise_seed,
        };
        Ok(Plan::new(spec.contracts.clone(), conditions)?)
    }

    /// Fails for what can be known without touching the JVM.
    fn prepare(
        &self,
        spec: &WatchSpec,
        pid: u32,
        is_awaited: bool,
    ) -> Result<Handover, SourceError> {
        let process = Process::open(pid)?;
        let asm = find_asm().map_err(|reason| process.refusal(reason))?;
        if spec.contracts.clauses.is_empty() {
            return Err(process.refusal(
                "the contracts have nothing that a run can check; use `contractmon prove`",
            ));
        }
        let plan = Arc::new(self.plan(spec, is_awaited)?);
        process.check_user()?;
        if !is_awaited {
            process.door()?;
        }
        Ok(Handover {
            process: Arc::new(process),
            plan,
            asm,
            ring_bytes: self.settings.ring_bytes,
            is_awaited,
        })
    }

    fn has_member(&self, pid: u32) -> bool {
        self.watches.values().flat_map(|watch| &watch.members).any(|member| member.pid() == pid)
    }

    fn join(&mut self, id: WatchId, pid: u32, is_awaited: bool) -> Result<(), SourceError> {
        let refuse = |reason: &str| SourceError::Refused { pid, reason: reason.to_owned() };
        if self.has_member(pid) {
            return Err(refuse("it is watched already; give one watch all its contracts"));
        }
        let watch = self.watches.get(&id).ok_or_else(|| refuse("its watch has been removed"))?;
        let handover = Arc::new(self.prepare(&watch.spec, pid, is_awaited)?);
        let own = handover.clone();
        let thread = std::thread::Builder::new().name("handover".into()).spawn(move || own.run());
        let thread = thread.map_err(|error| handover.process.failure("start a thread", error))?;
        self.watches
            .entry(id)
            .and_modify(|watch| watch.members.push(Member::Joining(handover, thread)));
        Ok(())
    }

    /// The JVM is not watched, so it may break any clause unseen.
    fn fail(&mut self, id: WatchId, pid: u32, error: SourceError, sink: &mut dyn Sink) {
        self.note_failure(id, pid, &error, sink);
        sink.notice(id, pid, Notice::Failed(error));
    }

    fn note_failure(&mut self, id: WatchId, pid: u32, error: &SourceError, sink: &mut dyn Sink) {
        let Some(watch) =
            self.watches.get_mut(&id).filter(|_| !matches!(error, SourceError::NoProcess(_)))
        else {
            return;
        };
        for clause in watch.spec.contracts.clauses.iter().filter(|own| own.rule.can_be_violated()) {
            let reason = format!("a JVM could not be watched ({error})");
            let unchecked =
                Unchecked { clause: Some(clause.name.clone()), reason, withholds: false };
            Output { watch: id, catalog: &mut watch.catalog, sink }
                .event(pid, Event::Unchecked(Box::new(unchecked)));
        }
    }

    fn tend(&mut self, id: WatchId, sink: &mut dyn Sink) {
        let members = self.watches.get_mut(&id).map(|watch| std::mem::take(&mut watch.members));
        for member in members.into_iter().flatten() {
            let pid = member.pid();
            match self.advance(id, member, sink) {
                Ok(next) => {
                    self.watches.entry(id).and_modify(|watch| watch.members.extend(next));
                }
                Err(error) => self.fail(id, pid, error, sink),
            }
        }
    }

    /// Returns the member as it is now, unless it has gone.
    fn advance(
        &mut self,
        id: WatchId,
        member: Member,
        sink: &mut dyn Sink,
    ) -> Result<Option<Member>, SourceError> {
        let pid = member.pid();
        let Some(watch) = self.watches.get_mut(&id) else { return Ok(None) };
        let mut watched = match member {
            Member::Joining(handover, thread) if thread.is_finished() => {
                self.launch.iter().for_each(|launch| launch.lobby.dismiss(pid));
                let ring =
                    thread.join().map_err(|_| handover.process.refusal("attaching failed"))??;
                for place in
                    watch.spec.contracts.classes.iter().flat_map(|own| &own.unwatched_invariants)
                {
                    let text = format!(
                        "{place}: only `prove` checks this invariant; a run can compare sums of up to 6 fields"
                    );
                    sink.notice(id, pid, Notice::Note(Note::Warning(text)));
                }
                Box::new(Watched::new(
                    handover.process.clone(),
                    handover.plan.clone(),
                    ring,
                    watch.spec.budget,
                ))
            }
            Member::Watched(watched) => watched,
            joining => return Ok(Some(joining)),
        };
        if watched.process.has_ended() {
            watch.let_go(id, &mut watched, sink);
            sink.notice(id, pid, Notice::Exited);
            return Ok(None);
        }
        let output = &mut Output { watch: id, catalog: &mut watch.catalog, sink };
        match watched.step(self.is_paused, &mut watch.books, output) {
            Ok(Progress::Abandoned) => {
                watch.let_go(id, &mut watched, sink);
                // The monitor was stopped, unless the agent failed before it had begun.
                match watched.translator.window {
                    Some(_) => self.join(id, pid, false).map(|()| None),
                    None => Err(watched
                        .process
                        .refusal("the agent ended before it had rewritten the classes")),
                }
            }
            Ok(progress) => {
                self.has_backlog |= progress == Progress::Backlog;
                Ok(Some(Member::Watched(watched)))
            }
            Err(error) => {
                watch.let_go(id, &mut watched, sink);
                Err(watched.process.failure("read its ring", error))
            }
        }
    }
}

impl Watch {
    fn let_go(&mut self, id: WatchId, watched: &mut Watched, sink: &mut dyn Sink) {
        watched
            .finish(&mut self.books, &mut Output { watch: id, catalog: &mut self.catalog, sink });
        if let Some(hooks) = watched.translator.hooks {
            self.most_hooks = self.most_hooks.max(hooks);
            self.found.get_or_insert_default().extend(watched.translator.found());
        }
    }

    fn watched(&self) -> impl Iterator<Item = &Watched> {
        self.members.iter().filter_map(|member| match member {
            Member::Watched(watched) if watched.translator.hooks.is_some() => Some(&**watched),
            _ => None,
        })
    }

    /// The clauses whose methods no JVM of the watch has had so far.
    fn never_watched(&self) -> Vec<Unchecked> {
        let contracts = &self.spec.contracts;
        let has_watched = self.found.is_some() || self.watched().next().is_some();
        let mut found = self.found.clone().unwrap_or_default();
        found.extend(self.watched().flat_map(|watched| watched.translator.found()));
        let clauses = contracts.clauses.iter().filter(|clause| clause.rule.can_be_violated());
        let unchecked = clauses.filter_map(|clause| {
            let is_there = |id: FunctionId| found.contains(&id);
            let reason = match clause.calls().into_iter().find(|call| !is_there(call.function)) {
                _ if !has_watched && contracts.is_automatic(clause) => Unchecked::SKIPPED.to_owned(),
                _ if !has_watched => "it is about Java, and no JVM has been watched".to_owned(),
                Some(call) if clause.pack().is_none() && !clause.applies(is_there) && contracts.switched_off_by(clause).is_none() => {
                    let name = contracts.functions[call.function].name.as_str();
                    format!("no class with `{name}` has been loaded; check the name, and give its package")
                }
                _ => return None,
            };
            Some(Unchecked { clause: Some(clause.name.clone()), reason, withholds: false })
        });
        unchecked.collect()
    }
}
