//! Puts a gap in the trace wherever records may be missing.
//!
//! Each record carries the number of its window, and how many records had been lost when it took
//! its place in the ring. When either number rises, a gap goes before the record, and all that was
//! known of the threads is forgotten. A record with an older number is a straggler: its thread
//! wrote it while another was already showing the gap. It is dropped.
//!
//! A window that only changes what the budget can afford is *seamless*. The probes that both windows
//! have stayed in throughout, so it brings no gap, and stragglers from them still count.

use std::collections::VecDeque;

use contract_common::{Head, tier};
use contractmon_core::{
    budget::Selection,
    trace::{Event, Gap},
};

use super::{
    Output, Translator,
    sync::{SharedSync, ThreadSync},
};

/// Whether records count. They do not while probes may be missing or wrong.
#[derive(Clone, Copy, PartialEq)]
enum Flow {
    Suspended,
    /// They count again from this window on.
    ResumesAt(u32),
    Running,
}

/// A window that no record has shown yet.
struct Announced {
    window: u32,
    /// The window that it follows seamlessly, if it does.
    follows: Option<u32>,
    selection: Selection,
}

/// How far a process's records have got.
pub(super) struct Progress {
    flow: Flow,
    window: u32,
    /// The window of the last gap, and that in which lock probes last went on or off.
    first_window: u32,
    locks_window: u32,
    announced: VecDeque<Announced>,
    losses: u64,
    /// Records that came too late to be put in order.
    stragglers: u64,
    /// The program has one thread and has yet to run, so its first window needs no gap.
    is_pristine: bool,
}

impl Progress {
    /// `losses` is the kernel side's count so far, none of which are this process's.
    pub(super) fn new(losses: u64) -> Self {
        Self {
            flow: Flow::Suspended,
            window: 0,
            first_window: 0,
            locks_window: 0,
            announced: VecDeque::new(),
            losses,
            stragglers: 0,
            is_pristine: false,
        }
    }

    pub(super) fn first_window(&self) -> u32 {
        self.first_window
    }

    /// The next gap will report them.
    pub(super) fn count_as_lost(&mut self, records: u64) {
        self.stragglers += records;
    }

    pub(super) fn forget_selections(&mut self) {
        self.announced.clear();
    }

    /// Whether a record of synchronisation from this window counts.
    #[inline]
    pub(super) fn has_locks_in(&self, window: u32) -> bool {
        has_locks(self.window) && !is_later(self.locks_window, window)
    }
}

fn has_locks(window: u32) -> bool {
    window as u8 & tier::LOCKS != 0
}

/// The numbers of windows wrap around.
pub(super) fn is_later(window: u32, than: u32) -> bool {
    window.wrapping_sub(than).cast_signed() > 0
}

impl Translator {
    /// Records count for nothing until [`resume`](Self::resume).
    pub(crate) fn suspend(&mut self) {
        self.progress.flow = Flow::Suspended;
    }

    pub(crate) fn is_suspended(&self) -> bool {
        self.progress.flow == Flow::Suspended
    }

    /// A window has opened with all its probes in place.
    pub(crate) fn resume(&mut self, window: u32, is_pristine: bool) {
        if self.is_suspended() {
            self.progress.flow = Flow::ResumesAt(window);
            self.progress.is_pristine = is_pristine;
        }
    }

    /// Says what a new window's probes see. With `follows`, it comes seamlessly after that one.
    pub(crate) fn announce(&mut self, window: u32, follows: Option<u32>, selection: Selection) {
        // A process that stays quiet would pile these up. Without the older ones there is a gap.
        const MAX_ANNOUNCED: usize = 64;
        let announced = &mut self.progress.announced;
        if announced.len() == MAX_ANNOUNCED {
            announced.pop_front();
        }
        announced.push_back(Announced { window, follows, selection });
    }

    /// Whether a record counts. Puts a gap before the first record of a window, or after a loss.
    pub(super) fn is_in_order(&mut self, head: &Head, output: &mut Output) -> bool {
        let (&Head { window, losses, .. }, progress) = (head, &mut self.progress);
        match progress.flow {
            Flow::Running => {}
            Flow::ResumesAt(first) if !is_later(first, window) => {
                (progress.flow, progress.window) = (Flow::Running, window.wrapping_sub(1));
            }
            _ => return false,
        }
        if window == progress.window && losses == progress.losses {
            return true;
        }
        // Another thread has already shown the gap. Letting this record follow it would hide
        // that its own thread may yet lose one.
        let is_late = is_later(progress.window, window);
        if is_late && is_later(progress.first_window, window) || losses < progress.losses {
            progress.stragglers += u64::from(!is_later(progress.first_window, window));
            return false;
        }
        let is_seamless = is_late || self.advance_to(window, output);
        if !is_seamless || losses > self.progress.losses {
            self.gap(losses, output);
        }
        !is_late || !is_later(self.progress.first_window, window)
    }

    /// Takes on what was announced of the windows up to this one. Returns whether all were seamless.
    fn advance_to(&mut self, window: u32, output: &mut Output) -> bool {
        let mut is_seamless = true;
        while let Some(next) =
            self.progress.announced.pop_front_if(|own| !is_later(own.window, window))
        {
            let before = std::mem::replace(&mut self.progress.window, next.window);
            let [had_locks, locks] = [before, next.window].map(has_locks);
            is_seamless &= next.follows == Some(before);
            if is_seamless && locks && !had_locks {
                self.end_inherited_calls(output);
            }
            self.select(&next.selection, next.window);
            if is_seamless {
                if locks != had_locks {
                    self.forget_synchronisation();
                }
                self.tell_sights(had_locks, locks, output);
            }
        }
        is_seamless & (std::mem::replace(&mut self.progress.window, window) == window)
    }

    /// Lock probes have gone on or off, while the calls stayed in sight.
    fn forget_synchronisation(&mut self) {
        let locks = has_locks(self.progress.window);
        self.progress.locks_window = self.progress.window;
        for thread in self.threads.values_mut() {
            thread.sync = ThreadSync::default();
            thread.calls.forget_history();
        }
        self.shared = SharedSync::default();
        self.view.tasks.forget_locks(locks);
        self.view.opaque.forget(locks, None);
        self.view.holds.forget(None);
    }

    /// Counts losses that no record has shown, since none came after them.
    pub(crate) fn note_losses(&mut self, losses: u64, output: &mut Output) {
        if losses > self.progress.losses || self.progress.stragglers > 0 {
            self.gap(losses.max(self.progress.losses), output);
        }
    }

    fn gap(&mut self, losses: u64, output: &mut Output) {
        let progress = &mut self.progress;
        let lost = losses - progress.losses + std::mem::take(&mut progress.stragglers);
        // What was lost may have been an `exec` or a `dlopen`.
        self.requests.refresh |= losses > progress.losses;
        progress.losses = losses;
        (progress.first_window, progress.locks_window) = (progress.window, progress.window);
        self.threads.clear();
        self.shared = SharedSync::default();
        let locks = has_locks(progress.window);
        let is_pristine = std::mem::take(&mut progress.is_pristine) && lost == 0;
        let is_start = is_pristine && locks;
        self.view.tasks.forget();
        self.view.tasks.are_locks_seen = locks;
        if is_pristine {
            self.view.tasks.thread_started(self.pid);
        }
        self.view.opaque.forget(locks, is_start.then_some(self.pid));
        self.view.holds.forget(is_start.then_some(self.pid));
        if !is_start {
            output.event(self.pid, Event::Gap(Gap { lost, locks, stacks: true }));
        }
        self.tell_sights(locks, locks, output);
    }
}
