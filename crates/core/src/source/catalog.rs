//! Numbers the functions and call sites of one watch, and declares each to its trace once.

use std::collections::HashMap;

use super::{Sink, WatchId};
use crate::trace::{CalleeId, Event, Location, MAX_SITES, SiteId};

/// What one watch's trace has been told so far.
#[derive(Default)]
pub struct Catalog {
    callees: HashMap<String, CalleeId>,
    sites: HashMap<Location, SiteId>,
    /// The one that the trace is in.
    process: u32,
}

/// Writes to one watch's trace, with the declarations that its events need.
pub struct Output<'a> {
    /// Whose trace it is.
    pub watch: WatchId,
    /// That watch's catalog.
    pub catalog: &'a mut Catalog,
    /// Where the events go.
    pub sink: &'a mut dyn Sink,
}

impl Output<'_> {
    /// Passes on an event of the process `pid`.
    #[inline]
    pub fn event(&mut self, pid: u32, event: Event) {
        if std::mem::replace(&mut self.catalog.process, pid) != pid {
            self.sink.event(self.watch, Event::Process(pid));
        }
        self.sink.event(self.watch, event);
    }

    /// The id of the function with this name.
    pub fn callee(&mut self, name: &str) -> CalleeId {
        let next = self.catalog.callees.len() as CalleeId;
        *self.catalog.callees.entry(name.to_owned()).or_insert_with(|| {
            self.sink.event(self.watch, Event::Callee(next, name.to_owned()));
            next
        })
    }

    /// The id of the call site at `location`; `None` if it is new and the trace has no room for more.
    pub fn site(&mut self, location: Location) -> Option<SiteId> {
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
