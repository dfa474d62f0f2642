//! Follows the descendants of a selected process, which nothing holds still for its probes.

use std::collections::HashMap;

use super::{Member, Monitor};
use crate::{ProbeError, Sink, WatchId, plan::Unresolved, procfs, translate::Child};

/// For all watches together. The rest of the kernel side's room is kept for selected processes.
const MAX_FOLLOWED: usize = 512;
/// As many as [`Unresolved`] lists.
const LISTED_NAMES: usize = 8;
const MISSED: &str = "a child process ended before its probes were in; if children make these \
                      calls, start the program with `run`, and if not, stop following them";
const NOT_HELD: &str = "a child process ended before its probes were in, since `run` holds only \
                        those that a main thread starts; if children make these calls, start \
                        them from the main thread, and if not, pass `--no-follow`";

/// The children of every process, from one look at `/proc`.
#[derive(Default)]
pub struct ProcessTree(HashMap<u32, Vec<u32>>);

fn parent_of(pid: u32) -> Option<u32> {
    Some(procfs::stat(pid)?.ppid.cast_unsigned())
}

impl ProcessTree {
    /// Leaves out contractmon itself.
    pub fn read() -> Self {
        let mut tree = Self::default();
        for pid in procfs::other_processes() {
            if let Some(parent) = parent_of(pid) {
                tree.0.entry(parent).or_default().push(pid);
            }
        }
        tree
    }

    /// Parents come before their children. Below a process that is not wanted, none is.
    pub fn take_descendants(&mut self, pid: u32, is_wanted: impl Fn(u32) -> bool) -> Vec<u32> {
        let (mut found, mut next) = (vec![pid], 0);
        while let Some(parent) = found.get(next) {
            let children = self.0.remove(parent).unwrap_or_default();
            found.extend(children.into_iter().filter(|&child| is_wanted(child)));
            next += 1;
        }
        found.split_off(1)
    }
}

impl Monitor {
    /// From now on, the watch takes in the descendants of each process that it is attached to:
    /// those that exist, and those that come. [`Sink::followed`] tells of each.
    pub fn follow_descendants(&mut self, watch: WatchId) {
        self.watches.entry(watch).and_modify(|watch| watch.follows_descendants = true);
    }

    /// Whether the watch has a selected process, or a descendant that may have its functions.
    pub fn has_work(&self, watch: WatchId) -> bool {
        let matters = |own: &Member| !own.is_followed() || !own.is_bystander;
        self.members().any(|own| own.watch == watch && matters(own))
    }

    fn find(&self, pid: u32) -> Option<&Member> {
        self.by_slot[*self.slots.get(&pid)?].as_deref()
    }

    /// A process that is selected belongs to its own watch, with its descendants, even if another
    /// had followed it first.
    pub(super) fn reclaim(&mut self, pid: u32, sink: &mut dyn Sink) {
        let is_followed = |pid| self.find(pid).is_some_and(Member::is_followed);
        if is_followed(pid) {
            let mut family = ProcessTree::read().take_descendants(pid, is_followed);
            family.push(pid);
            self.release(&family, sink);
        }
    }

    /// Takes in what a process has started so far, and returns the slots of those that are new.
    pub(super) fn follow_existing(&mut self, slot: usize, sink: &mut dyn Sink) -> Vec<usize> {
        let Some(own) = &self.by_slot[slot] else { return Vec::new() };
        let pid = own.watched.translator.pid;
        if !self.watches[&own.watch].follows_descendants || procfs::is_childless(pid) {
            return Vec::new();
        }
        let is_free = |pid| !self.slots.contains_key(&pid);
        let family = ProcessTree::read().take_descendants(pid, is_free);
        // One that has ended already did so before it could have been expected to be watched.
        family.into_iter().filter_map(|pid| self.follow(slot, pid, sink).ok()).collect()
    }

    /// Takes in the children that the process's records have shown.
    pub(super) fn follow_new(&mut self, slot: usize, sink: &mut dyn Sink) {
        let Some(own) = &mut self.by_slot[slot] else { return };
        let children = std::mem::take(&mut own.watched.translator.requests.children);
        let (id, parent) = (own.watch, own.watched.translator.pid);
        let Some(watch) = self.watches.get(&id).filter(|_| !children.is_empty()) else { return };
        if watch.spec.follows_children {
            children.into_iter().for_each(|child| self.follow_launched(id, parent, child, sink));
            return;
        }
        // Even a child that is followed may not want the breakpoints that it has inherited.
        own.watched.note_unwatched_child();
        if !watch.follows_descendants {
            return;
        }
        let has_orphans = own.watched.process.is_exiting();
        for Child { pid: child, .. } in children {
            if self.slots.contains_key(&child) {
                continue;
            }
            // By now the id may be a stranger's.
            let outcome = match has_orphans || parent_of(child) == Some(parent) {
                true => self.follow(slot, child, sink),
                false => Err(Unfollowed::Gone),
            };
            match outcome {
                Ok(child) => drop(self.follow_existing(child, sink)),
                Err(Unfollowed::Gone) => self.note_unchecked(id, parent, MISSED.to_owned(), sink),
                Err(Unfollowed::Reported) => {}
            }
        }
    }

    /// Takes in a child of a launched program, unless the tracer has brought it already.
    fn follow_launched(&mut self, watch: WatchId, parent: u32, child: Child, sink: &mut dyn Sink) {
        if self.slots.contains_key(&child.pid) {
            return;
        }
        let mut pids = vec![child.pid];
        if !child.is_held {
            // What it has started so far has left no record.
            let is_free = |pid| !self.slots.contains_key(&pid);
            pids.extend(ProcessTree::read().take_descendants(child.pid, is_free));
        }
        for pid in pids {
            match self.admit(watch, pid) {
                Ok(slot) => {
                    self.by_slot[slot].iter_mut().for_each(|own| own.runs_free = !child.is_held)
                }
                Err(ProbeError::NoProcess(_)) if !child.is_held => {
                    self.note_unchecked(watch, parent, NOT_HELD.to_owned(), sink)
                }
                Err(error) => self.report_failure(watch, pid, error, sink),
            }
        }
    }

    /// A child that no tracer held is leaving its watch, perhaps with its program never probed.
    pub(super) fn note_if_outrun(&mut self, slot: usize, sink: &mut dyn Sink) {
        if let Some(own) = &self.by_slot[slot]
            && own.runs_free
            && !own.watched.has_been_covered()
        {
            self.note_unchecked(own.watch, own.watched.translator.pid, NOT_HELD.to_owned(), sink);
        }
    }

    /// Admits `pid` to the family of the process in slot `elder`.
    fn follow(&mut self, elder: usize, pid: u32, sink: &mut dyn Sink) -> Result<usize, Unfollowed> {
        let &Member { watch, root, .. } = self.by_slot[elder].as_deref().ok_or(Unfollowed::Gone)?;
        let admitted = if self.members().filter(|own| own.is_followed()).count() < MAX_FOLLOWED {
            self.admit(watch, pid)
        } else {
            let reason = format!("{MAX_FOLLOWED} child processes are followed already");
            Err(ProbeError::Refused { pid, reason })
        };
        if matches!(admitted, Err(ProbeError::NoProcess(_))) {
            return Err(Unfollowed::Gone);
        }
        sink.followed(watch, pid);
        match admitted {
            Ok(slot) => {
                self.by_slot[slot].iter_mut().for_each(|child| child.root = root);
                Ok(slot)
            }
            Err(error) => {
                self.report_failure(watch, pid, error, sink);
                Err(Unfollowed::Reported)
            }
        }
    }

    /// A followed process that ends before its first look was never watched.
    pub(super) fn note_if_missed(&mut self, slot: usize, sink: &mut dyn Sink) {
        if let Some(own) = &self.by_slot[slot]
            && own.is_followed()
            && !own.was_examined
        {
            self.note_unchecked(own.watch, own.watched.translator.pid, MISSED.to_owned(), sink);
        }
    }

    /// Whether a process that lacks `names` stays in its watch, for the sake of its descendants.
    pub(super) fn may_stand_by(&self, slot: usize, names: &Unresolved) -> bool {
        let Some(own) = &self.by_slot[slot] else { return false };
        let watch = &self.watches[&own.watch];
        let has_names = |other: &Member| {
            other.root == own.root && other.is_followed() && other.watched.has_all_names()
        };
        // A launcher has none of the names, and shows no sign of them either.
        let is_launcher = || {
            let contracts = &watch.spec.contracts;
            let wanted: std::collections::HashSet<_> =
                (contracts.calls().map(|call| call.function))
                    .filter(|&id| !contracts.functions[id].place.source.is_pack)
                    .collect();
            names.errors.len() >= wanted.len().min(LISTED_NAMES)
                && !names.errors.iter().any(|error| points_at_this_process(&error.hint))
                && own.watched.starts_programs
        };
        watch.follows_descendants
            && (own.is_followed() || self.members().any(has_names) || is_launcher())
    }
}

/// Whether the hint for a missing name says that the function is this process's own: misspelt,
/// inlined, or perhaps compiled at run time. Waiting for a child that has it would be in vain.
fn points_at_this_process(hint: &str) -> bool {
    ["did you mean", "it was inlined everywhere", "the process runs JIT-compiled code"]
        .iter()
        .any(|start| hint.starts_with(start))
}

enum Unfollowed {
    Gone,
    /// The sink has been told why.
    Reported,
}
