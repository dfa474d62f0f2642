//! Puts a gap in the trace wherever records may be missing.
//!
//! Each record carries the number of its window, and how many records had been lost when it took
//! its place in the ring. When either number rises, a gap goes before the record, and all that was
//! known of the threads is forgotten. A record with an older number is a straggler: its thread
//! wrote it while another was already showing the gap. It is dropped.

use contract_common::{Head, tier};
use contractmon_core::trace::{Event, Gap};

use super::{Output, Translator, sync::SharedSync};

/// Whether records count. They do not while probes may be missing or wrong.
#[derive(Clone, Copy, PartialEq)]
enum Flow {
    Suspended,
    /// They count again from this window on.
    ResumesAt(u32),
    Running,
}

/// How far a process's records have got.
pub(super) struct Progress {
    flow: Flow,
    window: u32,
    losses: u64,
    /// Records that came too late to be put in order.
    stragglers: u64,
    /// The program has one thread and has yet to run, so its first window needs no gap.
    is_pristine: bool,
}

impl Progress {
    /// `losses` is the kernel side's count so far, none of which are this process's.
    pub(super) fn new(losses: u64) -> Self {
        Self { flow: Flow::Suspended, window: 0, losses, stragglers: 0, is_pristine: false }
    }
}

/// The numbers of windows wrap around.
fn is_later(window: u32, than: u32) -> bool {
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
        if is_later(progress.window, window) || losses < progress.losses {
            progress.stragglers += u64::from(window == progress.window);
            return false;
        }
        progress.window = window;
        self.gap(losses, output);
        true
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
        self.threads.clear();
        self.shared = SharedSync::default();
        let locks = progress.window as u8 & tier::LOCKS != 0;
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
    }
}
