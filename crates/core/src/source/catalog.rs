//! Numbers the functions and call sites of one watch, and declares each to its trace once.

use std::{collections::HashMap, hash::BuildHasher};

use super::{Sink, WatchId};
use crate::trace::{CalleeId, Event, Frame, Location, MAX_SITES, SiteId};

/// The other sites are kept for places, of which a program has far fewer than it has ways.
const MAX_WAYS: usize = MAX_SITES / 2;
/// The memory that the stacks of all ways may take, in each holder of the trace's declarations.
const MAX_WAY_BYTES: usize = 16 << 20;
/// One stack must fit in a line of a trace, even if every character is escaped.
const MAX_STACK_BYTES: usize = 128 << 10;

/// What one watch's trace has been told so far.
#[derive(Default)]
pub struct Catalog {
    callees: HashMap<String, CalleeId>,
    sites: HashMap<Location, SiteId>,
    /// By a hash of the stack, whose key the watched program cannot know.
    ways: HashMap<u64, SiteId>,
    way_bytes: usize,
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
        self.place(location, Vec::new())
    }

    /// Likewise, with the frames of the place itself for a stack. It stands for every way there.
    pub fn place(&mut self, location: Location, frames: Vec<Frame>) -> Option<SiteId> {
        if let Some(&site) = self.catalog.sites.get(&location) {
            return Some(site);
        }
        let site = self.declare(location.clone(), frames)?;
        self.catalog.sites.insert(location, site);
        Some(site)
    }

    /// The id of the site that is reached by way of these callers, innermost first. `None` if it is
    /// new and there is no room for more ways: use [`place`](Self::place) then.
    pub fn way(&mut self, location: Location, frames: Vec<Frame>) -> Option<SiteId> {
        let key = self.catalog.ways.hasher().hash_one((&location, &frames));
        let known = self.catalog.ways.get(&key).copied();
        if known.is_some() || !self.has_room_for_ways() {
            return known;
        }
        self.catalog.way_bytes += frames.iter().map(bytes_of).sum::<usize>();
        let site = self.declare(location, frames)?;
        self.catalog.ways.insert(key, site);
        Some(site)
    }

    /// Whether [`way`](Self::way) takes new ones.
    pub fn has_room_for_ways(&self) -> bool {
        self.catalog.ways.len() < MAX_WAYS && self.catalog.way_bytes < MAX_WAY_BYTES
    }

    fn declare(&mut self, location: Location, mut frames: Vec<Frame>) -> Option<SiteId> {
        let count = self.catalog.sites.len() + self.catalog.ways.len();
        let site = (count < MAX_SITES).then_some(count as SiteId)?;
        self.sink.event(self.watch, Event::Site(site, Box::new(location)));
        let mut bytes = 0;
        frames.retain(|frame| {
            bytes += bytes_of(frame);
            bytes <= MAX_STACK_BYTES
        });
        if !frames.is_empty() {
            self.sink.event(self.watch, Event::Stack(site, frames.into()));
        }
        Some(site)
    }
}

fn bytes_of(frame: &Frame) -> usize {
    let texts = [&frame.function, &frame.file, &frame.build_id].into_iter().flatten();
    size_of::<Frame>() + frame.module.len() + texts.map(String::len).sum::<usize>()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::Notice;

    impl Sink for Vec<Event> {
        fn event(&mut self, _: WatchId, event: Event) {
            self.push(event);
        }

        fn notice(&mut self, _: WatchId, _: u32, _: Notice) {}
    }

    #[test]
    fn places_still_get_sites_when_ways_have_run_out() {
        let (catalog, mut events) = (&mut Catalog::default(), Vec::new());
        let mut output = Output { watch: WatchId::default(), catalog, sink: &mut events };
        let stack = |offset| vec![Frame { offset, ..Frame::default() }];
        let ways = (0..).map_while(|offset| output.way(Location::default(), stack(offset))).count();
        assert_eq!(ways, MAX_WAYS);
        assert_eq!(output.way(Location::default(), stack(7)), Some(7));
        let place = output.place(Location::default(), stack(1));
        assert_eq!(place, Some(MAX_WAYS as SiteId));
        assert_eq!(output.site(Location::default()), place);
        assert_eq!(events.last(), Some(&Event::Stack(MAX_WAYS as SiteId, stack(1).into())));
    }
}
