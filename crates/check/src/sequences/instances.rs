//! What a search for instances is asked, and what it finds.

use crate::{
    frames::{Event, FrameIndex, Frames, Point},
    locks::LockSet,
    term::Site,
    unify::Bindings,
};

/// Which instances to look for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Wanted {
    All,
    Any,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Side {
    /// Its locks are those held from its first call to its last.
    Target,
    /// Its locks are all that it holds or takes at any call, since any of them keeps it out.
    Spoiler,
}

impl Side {
    /// A target starts inside a function of its clause's `within`, and ends before that returns.
    pub(super) fn may_be_in(self, frames: &Frames, frame: FrameIndex) -> bool {
        self == Self::Spoiler || frames.frame(frame).is_within
    }

    /// Whether its first and last call must be made by one function. A pack's calls are so common
    /// that any two follow each other somewhere, so its spoilers are held to that as well.
    pub(super) fn is_together(self, frames: &Frames) -> bool {
        frames.is_together && (self == Self::Target || frames.is_of_pack)
    }
}

pub(crate) struct Instance {
    pub(crate) events: Vec<Event>,
    /// The calls of the lowest common caller that lead to the first event and to the last.
    pub(crate) span: [Point; 2],
    pub(crate) bindings: Bindings,
    pub(crate) locks: LockSet,
    /// The calls agree for certain, and not just for all that is known.
    pub(crate) is_certain: bool,
}

impl Instance {
    pub(crate) fn sites(&self, frames: &Frames) -> Vec<Site> {
        self.events.iter().map(|event| frames.site(event.point)).collect()
    }
}

pub(crate) struct Found {
    pub(crate) instances: Vec<Instance>,
    /// Short sequences come first, so the long ones are what was left out.
    pub(crate) was_cut_short: bool,
}
