//! Joins what two sources say into one trace for each watch.
//!
//! Each source numbers its functions and sites from 0, and believes that the trace is in the process
//! that it spoke of last.

use contractmon_core::{
    source::{Notice, Sink, WatchId},
    trace::{Event, MAX_SITES, Op},
};

use super::Route;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Native,
    Java,
}

/// The trace's ids for those of one source.
#[derive(Default)]
struct Numbering {
    callees: Vec<u32>,
    /// `None` once the trace has no room.
    sites: Vec<Option<u32>>,
    process: u32,
    /// Some id differs, as none does while only one source has spoken.
    is_shifted: bool,
}

#[derive(Default)]
pub(super) struct Trace {
    /// By [`Kind`].
    numberings: [Numbering; 2],
    callees: u32,
    sites: u32,
    process: u32,
    /// The processes that the probes had, and that are the agent's now.
    taken: Vec<u32>,
    /// Those of them that have yet to be handed over.
    pub(super) new_jvms: Vec<u32>,
}

pub(super) struct Relay<'a> {
    pub(super) kind: Kind,
    pub(super) routes: &'a mut [Route],
    pub(super) sink: &'a mut dyn Sink,
}

fn route(routes: &mut [Route], kind: Kind, watch: WatchId) -> Option<&mut Route> {
    routes.iter_mut().find(|route| match kind {
        Kind::Native => route.native == Some(watch),
        Kind::Java => route.java == watch,
    })
}

impl Numbering {
    fn renumber(&self, event: &mut Event) {
        let callee =
            |id: &mut u32| *id = self.callees.get(*id as usize).copied().unwrap_or(u32::MAX);
        let site = |id: &mut Option<u32>| *id = id.and_then(|own| *self.sites.get(own as usize)?);
        match event {
            Event::Thread(_, Op::Enter { callee: id, site: at, .. }) => {
                callee(id);
                site(at);
            }
            Event::Thread(
                _,
                Op::Exit { callee: id, .. }
                | Op::Unwind { callee: id }
                | Op::MayHaveCalled { callee: id },
            ) => callee(id),
            Event::Thread(_, Op::Acquire { site: at, .. }) => site(at),
            Event::Thread(_, Op::Snapshot(snapshot)) => site(&mut snapshot.site),
            Event::Watching(watching) => {
                watching.unseen.iter_mut().chain(&mut watching.at_cold_sites).for_each(callee)
            }
            _ => {}
        }
    }
}

impl Sink for Relay<'_> {
    fn event(&mut self, watch: WatchId, mut event: Event) {
        let Some(Route { id, trace, .. }) = route(self.routes, self.kind, watch) else { return };
        let own = &mut trace.numberings[self.kind as usize];
        match &mut event {
            Event::Process(pid) => return own.process = *pid,
            Event::Callee(callee, _) => {
                own.is_shifted |= std::mem::replace(callee, trace.callees) != trace.callees;
                own.callees.push(trace.callees);
                trace.callees += 1;
            }
            Event::Site(site, _) => {
                own.is_shifted |= std::mem::replace(site, trace.sites) != trace.sites;
                let has_room = (trace.sites as usize) < MAX_SITES;
                own.sites.push(has_room.then_some(trace.sites));
                trace.sites += u32::from(has_room);
                if !has_room {
                    return;
                }
            }
            Event::Stack(site, _) => match own.sites.get(*site as usize) {
                Some(&Some(known)) => *site = known,
                _ => return,
            },
            // Only one that withholds findings is about a process.
            Event::Unchecked(unchecked) if !unchecked.withholds => {}
            Event::Thread(..) | Event::Gap(_) | Event::Watching(_)
                if self.kind == Kind::Native && trace.taken.contains(&own.process) =>
            {
                return;
            }
            _ => {
                if own.is_shifted {
                    own.renumber(&mut event);
                }
                if std::mem::replace(&mut trace.process, own.process) != own.process {
                    self.sink.event(*id, Event::Process(own.process));
                }
            }
        }
        self.sink.event(*id, event);
    }

    fn notice(&mut self, watch: WatchId, pid: u32, notice: Notice) {
        let Some(route) = route(self.routes, self.kind, watch) else { return };
        let trace = &mut route.trace;
        match (self.kind, &notice) {
            (Kind::Native, _) if trace.taken.contains(&pid) => return,
            (Kind::Native, Notice::Attached { .. } | Notice::Waiting(_))
                if route.wants.prefers_java()
                    && !route.fallen_back.contains(&pid)
                    && contractmon_jvm::is_jvm(pid) =>
            {
                trace.taken.push(pid);
                return trace.new_jvms.push(pid);
            }
            (Kind::Java, Notice::Exited | Notice::Failed(_)) => {
                trace.taken.retain(|&own| own != pid)
            }
            (Kind::Native, Notice::Exited) => route.fallen_back.retain(|&own| own != pid),
            _ => {}
        }
        self.sink.notice(route.id, pid, notice);
    }

    fn followed(&mut self, watch: WatchId, pid: u32) {
        if let Some(route) = route(self.routes, self.kind, watch) {
            self.sink.followed(route.id, pid);
        }
    }
}
