//! Finds the JVMs that a watch's processes start.

use std::time::{Duration, Instant};

use contractmon_core::{
    contract::ContractError,
    source::{Sink, Unresolved, WatchId},
};

use super::JvmMonitor;
use crate::process;

const BETWEEN_SEARCHES: Duration = Duration::from_millis(500);

/// Why a process that is no JVM cannot be watched as it is.
pub(super) fn no_jvm(may_come_later: bool) -> Unresolved {
    let error = ContractError {
        message: "the contracts name Java methods, and there was no JVM".to_owned(),
        place: None,
        hint: "give the process, or the command, that is `java` or starts it".to_owned(),
    };
    Unresolved { errors: vec![error], awaits_library: false, may_come_later }
}

impl JvmMonitor {
    /// Serves the JVMs that were started with the agent, and wait for their plan.
    pub(super) fn serve_lobby(&mut self, sink: &mut dyn Sink) {
        let Some(launch) = &self.launch else { return };
        let (id, first) = (launch.watch, launch.child.as_ref().map(std::process::Child::id));
        for pid in launch.lobby.waiting() {
            let Some(launch) = self.launch.as_ref().filter(|_| !self.has_member(pid)) else {
                continue;
            };
            let follows = self.watches.get(&id).is_some_and(|watch| watch.spec.follows_children);
            if launch.lobby.expects(pid) && (follows || first == Some(pid)) {
                match self.join(id, pid, true) {
                    Ok(()) => continue,
                    Err(error) => self.fail(id, pid, error, sink),
                }
            }
            self.launch.iter().for_each(|launch| launch.lobby.dismiss(pid));
        }
    }

    pub(super) fn search_if_due(&mut self, sink: &mut dyn Sink) {
        if self.last_search.elapsed() >= BETWEEN_SEARCHES {
            self.last_search = Instant::now();
            self.watches
                .keys()
                .copied()
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|id| self.search(id, sink));
        }
    }

    /// A root is looked at too, since a script often ends by becoming the JVM.
    pub(super) fn search(&mut self, id: WatchId, sink: &mut dyn Sink) {
        let Some(watch) = self.watches.get_mut(&id) else { return };
        watch.roots.retain(|root| !root.has_ended());
        let roots: Vec<u32> = watch.roots.iter().map(|root| root.pid).collect();
        let family: Vec<u32> = roots
            .iter()
            .flat_map(|&root| process::descendants(root))
            .chain(roots.clone())
            .collect();
        watch.tried.retain(|pid| family.contains(pid));
        let is_expected =
            |pid| self.launch.as_ref().is_some_and(|launch| launch.lobby.expects(pid));
        let is_new =
            |&pid: &u32| !watch.tried.contains(&pid) && process::is_jvm(pid) && !is_expected(pid);
        let new: Vec<u32> = family.into_iter().filter(is_new).collect();
        watch.tried.extend(&new);
        for pid in new {
            if self.has_member(pid) {
                continue;
            }
            if !roots.contains(&pid) {
                sink.followed(id, pid);
            }
            if let Err(error) = self.join(id, pid, false) {
                self.fail(id, pid, error, sink);
            }
        }
    }
}
