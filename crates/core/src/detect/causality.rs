//! Happens-before: each thread's clock, and what locks and signals carry from one to another.
//!
//! [`clock`](super::clock) explains the clocks. A release adds its thread's clock to a channel and
//! starts a new epoch; an acquire adds the channel's clock to its thread's. Wherever memory runs
//! out, clocks are merged and not dropped. That can only add order, so it may hide a violation
//! but never makes one up.

use std::collections::VecDeque;

use super::{
    clock::{Epoch, Moment, Slot, Stamp, VectorClock},
    table::{Table, Weigh},
};
use crate::{trace::Tid, value::Value};

/// Ended threads that nobody has joined keep their slots until there are this many.
const UNJOINED_SLOTS: usize = 32;

/// Something that threads synchronise through.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Channel {
    Lock(Value),
    Signal(Value),
    /// A hash of a `sync` clause and its key.
    Handoff(u64),
    /// A thread that has given up its slot.
    Thread(Tid),
}

/// What the releases on a channel have published.
#[derive(Default)]
enum Published {
    #[default]
    Nothing,
    /// The last release knew of all the others, as a mutex's does.
    One(Stamp),
    Many(VectorClock),
}

impl Published {
    fn add_to(&self, clock: &mut VectorClock) {
        match self {
            Self::Nothing => {}
            Self::One(stamp) => stamp.add_to(clock),
            Self::Many(merged) => clock.join(merged),
        }
    }

    fn acquire(&self, thread: &mut Stamp) {
        if !matches!(self, Self::One(stamp) if thread.knows(stamp.moment)) {
            self.add_to(&mut thread.others);
        }
    }

    fn release(&mut self, thread: &Stamp) {
        match self {
            Self::Many(merged) => thread.add_to(merged),
            Self::One(stamp) if !thread.knows(stamp.moment) => {
                let mut merged = thread.others.clone();
                merged.raise(thread.moment.slot, thread.moment.epoch);
                stamp.add_to(&mut merged);
                *self = Self::Many(merged);
            }
            _ => *self = Self::One(thread.clone()),
        }
    }

    fn bytes(&self) -> usize {
        match self {
            Self::Nothing => 0,
            Self::One(Stamp { others: clock, .. }) | Self::Many(clock) => clock.bytes(),
        }
    }
}

#[derive(Default)]
struct Releases {
    exclusive: Published,
    shared: Published,
}

impl Weigh for Releases {
    fn weight(&self) -> usize {
        self.exclusive.bytes() + self.shared.bytes()
    }
}

struct Owner {
    tid: Tid,
    now: Stamp,
    has_ended: bool,
}

#[derive(Default)]
pub(super) struct Causality {
    slots: Vec<Owner>,
    /// Slots whose threads have ended, oldest first.
    ended: VecDeque<Slot>,
    channels: Table<Channel, Releases>,
    /// All that evicted channels had published. A channel that is not in the table may have been
    /// one of them, so it starts with this: forgetting adds order, and never removes any.
    forgotten: Option<VectorClock>,
    /// Releases whose channel is unknown. Any acquire may be their partner.
    everywhere: Published,
    /// An epoch is about to wrap.
    is_out_of_epochs: bool,
}

impl Weigh for Causality {
    fn weight(&self) -> usize {
        let clocks = self.slots.iter().map(|owner| owner.now.others.bytes());
        self.slots.capacity() * size_of::<Owner>() + clocks.sum::<usize>() + self.channels.bytes()
    }
}

pub(super) struct Grant {
    pub(super) slot: Slot,
    pub(super) previous_owner: Option<Tid>,
    /// The new thread now seems to come after the previous owner, though it may not.
    pub(super) adds_order: bool,
}

impl Causality {
    pub(super) fn now(&mut self, slot: Slot, position: u64) -> &Stamp {
        let now = &mut self.slots[usize::from(slot)].now;
        now.moment.position = position;
        now
    }

    /// As [`now`](Self::now), without the stall of copying what was just written.
    pub(super) fn stamp(&self, slot: Slot, position: u64) -> Stamp {
        let others = self.slots[usize::from(slot)].now.others.clone();
        Stamp { moment: self.moment(slot, position), others }
    }

    pub(super) fn moment(&self, slot: Slot, position: u64) -> Moment {
        Moment { position, epoch: self.slots[usize::from(slot)].now.moment.epoch, slot }
    }

    /// Whether the clocks must be started afresh before the next event.
    pub(super) fn is_out_of_epochs(&self) -> bool {
        self.is_out_of_epochs
    }

    pub(super) fn slot_count(&self) -> usize {
        self.slots.len()
    }

    fn tick(&mut self, slot: Slot) {
        let epoch = &mut self.slots[usize::from(slot)].now.moment.epoch;
        *epoch += 1;
        self.is_out_of_epochs |= *epoch > Epoch::MAX - u32::from(Slot::MAX);
    }

    /// Whether two more threads can be given slots: an event may introduce a parent and its child.
    pub(super) fn has_room(&self, max_threads: usize) -> bool {
        self.slots.len() - self.ended.len() + 2 <= max_threads
    }

    pub(super) fn start_thread(
        &mut self,
        tid: Tid,
        parent: Option<Slot>,
        max_threads: usize,
    ) -> Grant {
        let parent_now = parent.map(|parent| self.slots[usize::from(parent)].now.clone());
        // A join publishes the epoch before the one that the ended thread is left with.
        let is_joined = |&slot: &Slot| {
            let last = self.slots[usize::from(slot)].now.moment;
            parent_now.as_ref().is_some_and(|parent| {
                last.epoch > 1 && parent.knows(Moment { epoch: last.epoch - 1, ..last })
            })
        };
        let joined = self.ended.iter().take(UNJOINED_SLOTS).position(is_joined);
        let is_crowded = self.ended.len() >= UNJOINED_SLOTS || self.slots.len() >= max_threads;
        let reused = joined.or(is_crowded.then_some(0)).and_then(|index| self.ended.remove(index));
        let grant = match reused {
            Some(slot) => {
                let previous = self.slots[usize::from(slot)].tid;
                self.release(slot, Channel::Thread(previous), false);
                let owner = &mut self.slots[usize::from(slot)];
                debug_assert!(owner.has_ended, "a live thread keeps its slot");
                (owner.tid, owner.has_ended) = (tid, false);
                Grant { slot, previous_owner: Some(previous), adds_order: joined.is_none() }
            }
            None => {
                let slot = self.slots.len() as Slot;
                let now = Stamp {
                    moment: Moment { position: 0, epoch: 1, slot },
                    others: VectorClock::default(),
                };
                self.slots.push(Owner { tid, now, has_ended: false });
                Grant { slot, previous_owner: None, adds_order: false }
            }
        };
        match parent.zip(parent_now) {
            Some((parent, parent_now)) => {
                parent_now.add_to(&mut self.slots[usize::from(grant.slot)].now.others);
                self.tick(parent);
            }
            // The id may be that of a thread whose slot was taken.
            None => self.acquire(grant.slot, Channel::Thread(tid), false),
        }
        grant
    }

    pub(super) fn end_thread(&mut self, slot: Slot) {
        if !std::mem::replace(&mut self.slots[usize::from(slot)].has_ended, true) {
            self.tick(slot);
            self.ended.push_back(slot);
        }
    }

    /// Takes back [`end_thread`](Self::end_thread) for a thread that has another event after all.
    #[inline]
    pub(super) fn keep_alive(&mut self, slot: Slot) {
        if self.slots[usize::from(slot)].has_ended {
            self.revive(slot);
        }
    }

    #[cold]
    fn revive(&mut self, slot: Slot) {
        self.slots[usize::from(slot)].has_ended = false;
        self.ended.retain(|&ended| ended != slot);
    }

    pub(super) fn join(&mut self, joiner: Slot, child: Slot) {
        self.end_thread(child);
        let mut last = self.slots[usize::from(child)].now.clone();
        debug_assert!(last.moment.epoch > 1, "ending a thread starts a new epoch");
        last.moment.epoch -= 1;
        last.add_to(&mut self.slots[usize::from(joiner)].now.others);
    }

    /// Whether the last clock of a thread that gave up its slot is still known.
    pub(super) fn remembers(&self, tid: Tid) -> bool {
        self.channels.peek(&Channel::Thread(tid)).is_some()
    }

    /// Puts the thread after everything that has happened so far.
    pub(super) fn catch_up(&mut self, slot: Slot) {
        let mut everything = VectorClock::default();
        for other in (0..self.slots.len() as Slot).rev() {
            let owner = &self.slots[usize::from(other)];
            everything.raise(other, owner.now.moment.epoch - Epoch::from(owner.has_ended));
            if !owner.has_ended {
                self.tick(other);
            }
        }
        self.slots[usize::from(slot)].now.others = everything;
    }

    fn releases<'a>(
        channels: &'a mut Table<Channel, Releases>,
        forgotten: &Option<VectorClock>,
        channel: Channel,
    ) -> &'a mut Releases {
        let exclusive = || forgotten.clone().map_or(Published::Nothing, Published::Many);
        channels.entry(channel, || Releases { exclusive: exclusive(), shared: Published::Nothing })
    }

    pub(super) fn acquire(&mut self, slot: Slot, channel: Channel, shared: bool) {
        let thread = &mut self.slots[usize::from(slot)].now;
        let releases = Self::releases(&mut self.channels, &self.forgotten, channel);
        releases.exclusive.acquire(thread);
        self.everywhere.acquire(thread);
        if !shared {
            releases.shared.acquire(thread);
        }
    }

    pub(super) fn release(&mut self, slot: Slot, channel: Channel, shared: bool) {
        let thread = &self.slots[usize::from(slot)].now;
        Self::add_release(&mut self.channels, &self.forgotten, thread, channel, shared);
        self.tick(slot);
    }

    fn add_release(
        channels: &mut Table<Channel, Releases>,
        forgotten: &Option<VectorClock>,
        stamp: &Stamp,
        channel: Channel,
        shared: bool,
    ) {
        let releases = Self::releases(channels, forgotten, channel);
        let published = if shared { &mut releases.shared } else { &mut releases.exclusive };
        let before = published.bytes();
        published.release(stamp);
        let grown = published.bytes().saturating_sub(before);
        channels.charge(grown);
    }

    /// What the thread knows now, to be published once the channel is known.
    pub(super) fn seal(&mut self, slot: Slot) -> Stamp {
        let sealed = self.slots[usize::from(slot)].now.clone();
        self.tick(slot);
        sealed
    }

    pub(super) fn publish(&mut self, sealed: &Stamp, channel: Channel) {
        Self::add_release(&mut self.channels, &self.forgotten, sealed, channel, false);
    }

    pub(super) fn publish_everywhere(&mut self, sealed: &Stamp) {
        self.everywhere.release(sealed);
    }

    pub(super) fn learn(&mut self, slot: Slot, sealed: &Stamp) {
        sealed.add_to(&mut self.slots[usize::from(slot)].now.others);
    }

    /// Returns the number of channels evicted.
    pub(super) fn trim(&mut self, budget: usize) -> u64 {
        self.channels.trim(budget, |releases| {
            let forgotten = self.forgotten.get_or_insert_default();
            releases.exclusive.add_to(forgotten);
            releases.shared.add_to(forgotten);
        })
    }
}
