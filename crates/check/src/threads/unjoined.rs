//! The children that a thread has running at one point of its code.

use smallvec::SmallVec;

use super::ThreadSet;

const MAX_UNJOINED: usize = 16;

/// The threads that were started and not joined, oldest first. Handles are counted, not followed.
pub(super) type Unjoined = SmallVec<[ThreadSet; 2]>;

#[derive(Clone)]
pub(super) struct Phase {
    pub(super) unjoined: Unjoined,
    pub(super) changed_at: Option<u32>,
    pub(super) was_joined: bool,
}

impl Phase {
    /// A later join wins, because a loop that joins threads runs as often as the one that starts them.
    pub(super) fn merge(&mut self, other: &Self) {
        let (mut later, earlier): (Self, &Self) = match self.changed_at >= other.changed_at {
            true => (self.clone(), other),
            false => (other.clone(), &*self),
        };
        if !later.was_joined {
            unite(&mut later.unjoined, &earlier.unjoined);
        }
        *self = later;
    }
}

pub(super) fn unite(all: &mut Unjoined, other: &Unjoined) {
    all.resize(all.len().max(other.len()), 0);
    all.iter_mut().zip(other).for_each(|(own, theirs)| *own |= theirs);
}

pub(super) fn running(unjoined: &Unjoined) -> ThreadSet {
    unjoined.iter().fold(0, |all, set| all | set)
}

pub(super) fn add_started(unjoined: &mut Unjoined, started: ThreadSet) {
    match unjoined.len() {
        MAX_UNJOINED => unjoined[0] |= started,
        _ => unjoined.push(started),
    }
}
