//! Numbers the functions and call sites of one watch, and declares each to its trace once.

use std::collections::HashMap;

use contractmon_core::trace::{CalleeId, Event, Location, MAX_SITES, SiteId};
use contractmon_elf::{Binary, runtime};

use crate::{Sink, WatchId};

#[derive(Default)]
pub(crate) struct Catalog {
    callees: HashMap<String, CalleeId>,
    sites: HashMap<Location, SiteId>,
    /// The one that the trace is in.
    process: u32,
}

pub(crate) struct Output<'a> {
    pub(crate) watch: WatchId,
    pub(crate) catalog: &'a mut Catalog,
    pub(crate) sink: &'a mut dyn Sink,
}

impl Output<'_> {
    pub(crate) fn event(&mut self, pid: u32, event: Event) {
        if std::mem::replace(&mut self.catalog.process, pid) != pid {
            self.sink.event(self.watch, Event::Process(pid));
        }
        self.sink.event(self.watch, event);
    }

    pub(super) fn callee(&mut self, name: &str) -> CalleeId {
        let next = self.catalog.callees.len() as CalleeId;
        *self.catalog.callees.entry(name.to_owned()).or_insert_with(|| {
            self.sink.event(self.watch, Event::Callee(next, name.to_owned()));
            next
        })
    }

    pub(super) fn site(&mut self, binary: &Binary, address: u64) -> Option<SiteId> {
        // No fix goes in the C library, and its debug information is large.
        let location = if runtime::is_c_library(binary) {
            binary.locate_by_symbol(address)
        } else {
            binary.locate(address)
        };
        let next = self.catalog.sites.len();
        if next == MAX_SITES {
            return self.catalog.sites.get(&location).copied();
        }
        Some(*self.catalog.sites.entry(location).or_insert_with_key(|location| {
            self.sink.event(self.watch, Event::Site(next as SiteId, Box::new(location.clone())));
            next as SiteId
        }))
    }
}
