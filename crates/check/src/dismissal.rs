//! Says which calls a clause's `suppress` lines cover.
//!
//! A run has one stack for each call, but a call here stands for every way to reach it. So it is
//! covered only if a glob fits its own place, or some caller on each of those ways.

use contractmon_core::{
    contract::{Clause, Suppression},
    trace::Location,
};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::{
    frames::{Frames, Point},
    report::Finding,
    sequences::Instance,
    term::Site,
};

/// The `suppress` lines of one clause, in that clause's frames.
pub(crate) struct Dismissal<'a> {
    frames: &'a Frames<'a>,
    lines: Vec<&'a Suppression>,
    fitting_sites: FxHashMap<Site, bool>,
    /// For each frame, whether there is a way to it on which no glob fits.
    is_exposed: Vec<bool>,
}

impl<'a> Dismissal<'a> {
    pub(crate) fn new(frames: &'a Frames<'a>, clause: &'a Clause) -> Self {
        let lines: Vec<_> = frames.facts.contracts.suppressions_of(clause).collect();
        let is_way_in = frames.all.iter().map(|frame| {
            let function = frames.facts.graph.function(frame.function);
            lines.is_empty()
                || frame.callers.is_empty()
                || function.is_address_taken
                || function.is_exported
        });
        let is_exposed = is_way_in.collect();
        let mut dismissal = Self { frames, lines, fitting_sites: FxHashMap::default(), is_exposed };
        while dismissal.expose_callees() {}
        dismissal
    }

    /// Returns whether any frame has become exposed.
    fn expose_callees(&mut self) -> bool {
        let mut has_changed = false;
        for (index, frame) in self.frames.all.iter().enumerate() {
            if !self.is_exposed[index] && frame.callers.iter().any(|&call| !self.covers(call)) {
                self.is_exposed[index] = true;
                has_changed = true;
            }
        }
        has_changed
    }

    /// Whether a glob fits on every way to this call.
    pub(crate) fn covers(&mut self, call: Point) -> bool {
        !self.lines.is_empty() && (!self.is_exposed[call.frame as usize] || self.fits(call))
    }

    /// Whether any call of a target or spoiler is covered.
    pub(crate) fn covers_instance(&mut self, instance: &Instance) -> bool {
        let calls = instance.events.iter().map(|event| event.point);
        calls.chain(instance.span).any(|call| self.covers(call))
    }

    fn fits(&mut self, call: Point) -> bool {
        let (graph, site) = (self.frames.facts.graph, self.frames.site(call));
        *self.fitting_sites.entry(site).or_insert_with(|| {
            let function = graph.name(self.frames.frame(call.frame).function);
            let places = graph.program.inline_stack(site);
            self.lines.iter().any(|line| {
                line.fits_function(&function)
                    || line.fits_path(graph.program.path())
                    || places.iter().any(|place| fits_place(line, place))
            })
        })
    }
}

fn fits_place(line: &Suppression, Location { function, file, .. }: &Location) -> bool {
    function.as_deref().is_some_and(|function| line.fits_function(function))
        || file.as_deref().is_some_and(|file| line.fits_path(file))
}

/// How many findings these would have been, with the compiler's copies of one line counted once.
pub(crate) fn count(suppressed: impl IntoIterator<Item = Finding>) -> usize {
    suppressed.into_iter().map(|finding| finding.places()).collect::<FxHashSet<_>>().len()
}
