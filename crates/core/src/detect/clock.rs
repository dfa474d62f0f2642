//! Vector clocks, which tell whether one event happens before another.
//!
//! Each thread's life is divided into numbered epochs. A new one starts whenever the thread lets
//! others learn of its past, as by releasing a lock. Each thread also has a vector: for every other
//! thread, the last epoch that it has learnt of, directly or through others. An event happens
//! before a later one if the later one's thread has learnt of the event's epoch. So the earlier
//! event needs only a [`Moment`], the later one needs a [`Stamp`], and the test is one comparison.

use std::rc::Rc;

/// A thread's place in every clock. Slots of ended threads are given to new ones.
pub(super) type Slot = u16;
/// Starts at 1 and goes up each time the thread publishes what it knows.
pub(super) type Epoch = u32;

/// For each slot, the last epoch known to have happened. Copies share memory until one changes.
#[derive(Clone, Debug, Default)]
pub struct VectorClock(Rc<[Epoch]>);

impl VectorClock {
    pub fn get(&self, slot: Slot) -> Epoch {
        self.0.get(usize::from(slot)).copied().unwrap_or(0)
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    pub fn join(&mut self, other: &Self) {
        for (own, &theirs) in self.widened(other.0.len()).iter_mut().zip(&*other.0) {
            *own = theirs.max(*own);
        }
    }

    pub fn raise(&mut self, slot: Slot, epoch: Epoch) {
        if self.get(slot) < epoch {
            self.widened(usize::from(slot) + 1)[usize::from(slot)] = epoch;
        }
    }

    fn widened(&mut self, slots: usize) -> &mut [Epoch] {
        if self.0.len() < slots {
            let zeros = std::iter::repeat_n(0, slots.next_multiple_of(8) - self.0.len());
            self.0 = self.0.iter().copied().chain(zeros).collect();
        }
        Rc::make_mut(&mut self.0)
    }
}

/// When an event happened: enough to ask whether it came before another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Moment {
    /// Its place in the trace.
    pub position: u64,
    pub epoch: Epoch,
    pub slot: Slot,
}

/// A moment with all that its thread knew: enough to ask what came before it.
///
/// The thread's own epoch is kept out of the vector, so a release does not copy the vector.
#[derive(Clone, Debug, Default)]
pub struct Stamp {
    pub moment: Moment,
    pub others: VectorClock,
}

impl Stamp {
    /// Whether `earlier`, which came first in the trace, happens before this.
    pub fn knows(&self, earlier: Moment) -> bool {
        let learnt = if earlier.slot == self.moment.slot {
            self.moment.epoch
        } else {
            self.others.get(earlier.slot)
        };
        earlier.epoch <= learnt
    }

    pub fn add_to(&self, clock: &mut VectorClock) {
        clock.join(&self.others);
        clock.raise(self.moment.slot, self.moment.epoch);
    }
}
