//! Keeps a replay's memory bounded when its processes never end.
//!
//! The processes that have been quiet longest are forgotten, which is counted and leaves no clause
//! clean. One that comes back starts after a gap, so its new events are compared with none of its
//! old ones. What a gap does not make safe is kept in a few bits for each process id.

use super::{Analysis, Process};
use crate::{
    detect::Options,
    trace::{Event, Gap, Op},
    value::Value,
};

/// All processes together may keep this many times what the tables of one may.
const SHARES: usize = 8;
/// So many of the latest processes are kept whatever they weigh, so that a few busy ones that take
/// turns do not push each other out.
const ALWAYS_KEPT: usize = 16;
/// The most that an event adds to its process, as a rule, apart from its strings.
const EVENT_BYTES: usize = 512;
/// Weighing walks a process's tables, so one that runs on is weighed only after this much growth.
const MIN_UNWEIGHED_BYTES: usize = 4 << 20;
/// Linux's process ids are below this.
const IDS: usize = 1 << 22;

/// What is known of a process's memory.
#[derive(Default)]
pub(super) struct Weight {
    /// When it was last weighed.
    bytes: usize,
    /// The most that it has grown since.
    growth: usize,
    /// The number of events in the trace when it last had one.
    last_active: u64,
}

/// The processes that were forgotten.
#[derive(Default)]
pub(super) struct Forgotten {
    pub(super) count: u64,
    /// The sum of the processes' [`Weight::bytes`].
    kept_bytes: usize,
    /// The bits below, by id modulo [`IDS`]. Sharing them with another id can only add doubt.
    marks: Vec<u8>,
    /// Some marks are those of several ids, so none can be cleared.
    has_large_ids: bool,
}

const WAS_FORGOTTEN: u8 = 1;
/// Its synchronisation was not being recorded.
const HAD_NO_LOCKS: u8 = 2;
/// Its later violations could be false: the trace said so, or their calls may be inside one that
/// was open, and so be a library's own.
const IS_WITHHELD: u8 = 4;

impl Forgotten {
    fn mark(&mut self, pid: u32, process: &Process) {
        if self.marks.is_empty() {
            self.marks = vec![0; IDS];
        }
        let is_withheld = process.is_withheld.contains(&true) || process.detector.may_be_in_calls();
        self.marks[pid as usize % IDS] |= WAS_FORGOTTEN
            | if process.detector.predicts() { 0 } else { HAD_NO_LOCKS }
            | if is_withheld { IS_WITHHELD } else { 0 };
        self.has_large_ids |= pid as usize >= IDS;
        self.kept_bytes -= process.weight.bytes;
        self.count += 1;
    }

    /// Makes a new process take up where a forgotten one with its id left off.
    pub(super) fn resume(&self, pid: u32, process: &mut Process) {
        let marks = self.marks.get(pid as usize % IDS).copied().unwrap_or(0);
        if marks != 0 {
            process.detector.gap(Gap { lost: 0, locks: marks & HAD_NO_LOCKS == 0, stacks: true });
            process.is_withheld.fill(marks & IS_WITHHELD != 0);
        }
    }

    /// The process is over, so its id is free for another.
    pub(super) fn end(&mut self, pid: u32, process: Option<&Process>) {
        self.kept_bytes -= process.map_or(0, |process| process.weight.bytes);
        if let Some(marks) = self.marks.get_mut(pid as usize).filter(|_| !self.has_large_ids) {
            *marks = 0;
        }
    }

    /// Why no clause that ran is clean, if any process was forgotten.
    pub(super) fn reason(&self) -> Option<String> {
        let count = match self.count {
            0 => return None,
            1 => "1 process was".to_owned(),
            count => format!("{count} processes were"),
        };
        Some(format!(
            "{count} evicted to bound memory, which could have hidden a violation; end each with \
             a `process_end` event, or raise `--state-mib`"
        ))
    }
}

impl Analysis {
    /// As [`apply`](Self::apply), for a trace whose processes may never end. Together they keep
    /// about eight times [`Options::state_bytes`], and those beyond that are evicted.
    #[inline]
    pub fn apply_bounded(&mut self, event: Event) {
        let text_bytes = match &event {
            Event::Thread(_, Op::Enter { arguments, .. }) => {
                arguments.iter().map(|value| size_of::<Value>() + value.heap_bytes()).sum()
            }
            Event::Thread(_, Op::Acquire { lock, .. }) => lock.heap_bytes(),
            Event::Process(_) => {
                self.weigh_if_grown(0);
                0
            }
            _ => 0,
        };
        self.apply(event);
        if let Some(process) = &mut self.process {
            process.weight.growth += EVENT_BYTES + text_bytes;
            process.weight.last_active = self.events;
            self.weigh_if_grown(MIN_UNWEIGHED_BYTES);
        }
    }

    /// Weighs the current process if it may have grown by half, and by at least `least` bytes.
    #[inline]
    fn weigh_if_grown(&mut self, least: usize) {
        let Some(Process { detector, weight, .. }) = self.process.as_deref_mut() else { return };
        if weight.growth > least.max(weight.bytes / 2) {
            self.forgotten.kept_bytes -= weight.bytes;
            (weight.bytes, weight.growth) = (size_of::<Process>() + detector.bytes(), 0);
            self.forgotten.kept_bytes += weight.bytes;
            self.make_room();
        }
    }

    #[cold]
    fn make_room(&mut self) {
        let budget =
            self.options.state_bytes.max(Options::default().state_bytes).saturating_mul(SHARES);
        // Its tables and clocks are bounded, but not the calls that it enters and never leaves.
        let clock_bytes =
            self.options.max_threads.saturating_pow(2).saturating_mul(size_of::<u32>());
        let most = budget.saturating_add(clock_bytes);
        if let Some(process) = self.process.take_if(|process| process.weight.bytes > most) {
            self.forgotten.mark(self.pid, &process);
        }
        if self.forgotten.kept_bytes <= budget {
            return;
        }
        let others = self.other_processes.iter();
        let mut by_age: Vec<_> = others.map(|(&pid, own)| (own.weight.last_active, pid)).collect();
        by_age.sort_unstable();
        // Going well below the budget spreads the cost of sorting over many processes.
        for &(_, pid) in &by_age[..by_age.len().saturating_sub(ALWAYS_KEPT)] {
            if self.forgotten.kept_bytes <= budget - budget / 8 {
                break;
            }
            if let Some(process) = self.other_processes.remove(&pid) {
                self.forgotten.mark(pid, &process);
            }
        }
    }

    /// Forgets the current process at once.
    #[cfg(test)]
    pub(crate) fn evict(&mut self) {
        if let Some(process) = self.process.take() {
            self.forgotten.mark(self.pid, &process);
        }
    }
}
