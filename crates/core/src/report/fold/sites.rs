//! What the trace has said of each call site, in the form that folding needs.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::names::{base_name, plain_function};
use crate::{
    contract::Suppression,
    trace::{Frame, Location, MAX_SITES, SiteId},
};

/// Deeper frames are shown, but take no part in finding where calls come together.
pub(super) const MAX_DEPTH: usize = 128;

/// One frame of a [`Way`].
pub(super) struct Step {
    /// The function's plain name, if it has a name.
    pub(super) name: Option<String>,
    pub(super) location: Location,
    pub(super) module: String,
    pub(super) offset: u64,
    pub(super) is_inlined: bool,
    pub(super) is_own: bool,
}

impl Step {
    fn of_frame(frame: &Frame) -> Self {
        let Frame { function, file, line, module, offset, .. } = frame;
        Self {
            name: function.as_deref().filter(|name| !name.is_empty()).map(plain_function),
            location: Location {
                file: file.clone(),
                line: *line,
                function: function.clone(),
                address: Some(format!("{}+{offset:#x}", base_name(module))),
            },
            module: module.clone(),
            offset: *offset,
            is_inlined: frame.is_inlined,
            is_own: !frame.is_system,
        }
    }

    fn of_location(location: &Location) -> Self {
        let module = location.address.as_deref().and_then(|address| address.rsplit_once("+0x"));
        Self {
            name: location.function.as_deref().filter(|name| !name.is_empty()).map(plain_function),
            location: location.clone(),
            module: module.map_or_else(String::new, |(module, _)| module.to_owned()),
            offset: 0,
            is_inlined: false,
            is_own: true,
        }
    }

    /// The function's name or, failing that, the best that there is to know the place by.
    pub(super) fn label(&self) -> String {
        let Location { file, line, address, .. } = &self.location;
        let by_line = || Some(format!("{}:{}", base_name(file.as_ref()?), (*line)?));
        self.name.clone().or_else(|| address.clone()).or_else(by_line).unwrap_or_default()
    }

    /// The base name of the source file, or nothing.
    pub(super) fn file(&self) -> &str {
        self.location.file.as_deref().map_or("", base_name)
    }

    /// Whether both are at the same line of the same function.
    pub(super) fn is_on_line_of(&self, other: &Self) -> bool {
        self.name == other.name && self.location.line == other.location.line
    }

    /// Whether both are at the same instruction.
    pub(super) fn is_at(&self, other: &Self) -> bool {
        self.offset == other.offset && self.module == other.module && self.is_on_line_of(other)
    }

    fn fits(&self, line: &Suppression) -> bool {
        let Location { file, function, .. } = &self.location;
        let mut paths = file.iter().chain([&self.module]).filter(|path| !path.is_empty());
        line.fits_function(&self.label())
            || function.as_ref().is_some_and(|function| line.fits_function(function))
            || paths.any(|path| line.fits_path(path))
    }
}

/// How a call was reached.
pub(super) struct Way {
    pub(super) site: Option<SiteId>,
    /// Innermost first, and never empty. With no stack, it is made from the call's location.
    pub(super) steps: Vec<Step>,
    pub(super) has_stack: bool,
    /// The calling line or instruction, which is the same with a stack as without.
    pub(super) place: String,
}

impl Way {
    /// The index of the innermost of the user's frames from `start` outwards.
    pub(super) fn own_from(&self, start: usize) -> Option<usize> {
        (start..self.steps.len()).find(|&index| self.steps[index].is_own)
    }

    /// The innermost of the user's frames, or else the innermost.
    pub(super) fn innermost(&self) -> &Step {
        &self.steps[self.own_from(0).unwrap_or(0)]
    }

    /// Whether its stack goes beyond the calling instruction. That of a hot call may not.
    pub(super) fn has_callers(&self) -> bool {
        self.steps[..self.steps.len() - 1].iter().any(|step| !step.is_inlined)
    }

    /// How many frames its stack has.
    pub(super) fn depth(&self) -> usize {
        if self.has_stack { self.steps.len() } else { 0 }
    }

    /// Whether this is `fuller`, or could be with its stack cut short or missing.
    pub(super) fn could_be(&self, fuller: &Self) -> bool {
        let mut pairs = self.steps.iter().zip(&fuller.steps).take(self.depth());
        self.place == fuller.place
            && self.depth() <= fuller.depth()
            && pairs.all(|(own, other)| own.is_at(other))
    }

    /// Whether the line's glob fits the function, file or module of a frame.
    pub(super) fn fits(&self, line: &Suppression) -> bool {
        self.steps.iter().any(|step| step.fits(line))
    }
}

/// The sites that have been declared. Their number is bounded.
#[derive(Default)]
pub(super) struct Sites {
    locations: FxHashMap<SiteId, Location>,
    stacks: FxHashMap<SiteId, Box<[Frame]>>,
    /// Made when a violation first needs them.
    ways: FxHashMap<Option<SiteId>, Arc<Way>>,
}

impl Sites {
    /// Returns whether that outdates a [`Way`] that was given out.
    pub(super) fn declare_location(&mut self, site: SiteId, location: Location) -> bool {
        if self.locations.len() < MAX_SITES {
            self.locations.insert(site, location);
        }
        self.ways.remove(&Some(site)).is_some()
    }

    /// Returns whether that outdates a [`Way`] that was given out.
    pub(super) fn declare_stack(&mut self, site: SiteId, frames: Box<[Frame]>) -> bool {
        if self.stacks.len() < MAX_SITES {
            self.stacks.insert(site, frames);
        }
        self.ways.remove(&Some(site)).is_some()
    }

    pub(super) fn location(&self, site: Option<SiteId>) -> Option<&Location> {
        self.locations.get(&site?)
    }

    pub(super) fn stack(&self, site: Option<SiteId>) -> &[Frame] {
        site.and_then(|site| self.stacks.get(&site)).map_or(&[], |frames| frames)
    }

    /// The ways with callers, among those given out so far, that `way` could be.
    pub(super) fn fuller_than(&self, way: &Way) -> impl Iterator<Item = &Arc<Way>> {
        self.ways.values().filter(|other| other.has_callers() && way.could_be(other))
    }

    pub(super) fn way(&mut self, site: Option<SiteId>) -> Arc<Way> {
        if let Some(way) = self.ways.get(&site) {
            return way.clone();
        }
        let (location, frames) = (self.location(site), self.stack(site));
        let has_stack = !frames.is_empty();
        let steps: Vec<Step> = match has_stack {
            true => frames.iter().map(Step::of_frame).collect(),
            false => vec![Step::of_location(location.unwrap_or(&Location::default()))],
        };
        let place = location.unwrap_or(&steps[0].location).to_string();
        let way = Arc::new(Way { site, steps, has_stack, place });
        if self.ways.len() >= MAX_SITES {
            self.ways.clear();
        }
        self.ways.insert(site, way.clone());
        way
    }
}
