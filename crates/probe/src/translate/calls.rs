//! Pairs entries with exits by stack pointer, and finds the calls that a thread was already inside.
//!
//! A call's frame is the address of its return address. An exit belongs to the open call with the
//! same frame. Stacks grow down, so an event at a higher frame shows that the open calls below it
//! are over; they never returned, and are unwound. A tail call shares its caller's frame, and one
//! exit ends both.

use contract_common::{Head, Stack, TRACKED_DEPTH, kind};
use contractmon_core::{
    trace::{Arguments, Op, Sight, SiteId},
    value::Value,
};
use contractmon_elf::unwind::StackCopy;

use super::{
    Context, Thread, memory,
    ways::{Call, Chain, Pieces, Start},
};
use crate::{plan::Reading, process, record::Record};

#[derive(Clone, Copy)]
struct Frame {
    callee: usize,
    /// Of the return address.
    address: u64,
    return_address: u64,
    origin: Origin,
    /// The callee's backstop has reported this call a second time.
    was_repeated: bool,
    /// Its exit has been reported, but waits for that of the call that it jumped to.
    has_returned: bool,
    /// The window in which the kernel side has it among the thread's open calls. It forgets them in the next.
    tracked_in: Option<u32>,
}

impl Frame {
    fn inherited(callee: usize, address: u64, return_address: u64) -> Self {
        Self {
            callee,
            address,
            return_address,
            origin: Origin::Inherited,
            was_repeated: false,
            has_returned: false,
            tracked_in: None,
        }
    }
}

/// The calls that a task is inside, while its thread runs something else.
#[derive(Default)]
pub(super) struct OpenCalls(Vec<Frame>);

#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Entered,
    /// Found on the stack. It cannot count, but the calls inside it must not either.
    Inherited,
    /// Inherited, and its return address has since been overwritten. Records from before that may
    /// still be in the ring.
    Expiring,
}

/// A probe at which a callee's calls may end.
pub(super) struct ExitProbe {
    pub(super) callee: usize,
    pub(super) result: Reading,
    /// The return site that it is at, in the process, if it is at one.
    pub(super) returns_to: Option<u64>,
}

/// A jump to a callee's entry. The jump is the call's site, which the return address does not show.
struct Jump {
    callee: usize,
    frame: u64,
    /// A conditional jump may not have been taken, and then a later call may have the same frame.
    return_address: u64,
    address: u64,
}

struct Entry {
    frame: Frame,
    parent: u64,
    arguments: Arguments,
    preamble: Vec<Op>,
    call: Call,
    site: Option<SiteId>,
    chain: Option<Chain>,
    /// Without this, only the stack that follows it matters.
    is_watched: bool,
}

#[derive(Default)]
pub(super) struct Calls {
    /// Outermost first.
    frames: Vec<Frame>,
    /// Waits for the record of the stack that follows it.
    held: Option<Entry>,
    /// The last tail call.
    jump: Option<Jump>,
    name: Option<[u8; 16]>,
    /// Every watched call that the thread is inside was seen to begin, or has been looked for.
    has_history: bool,
}

impl Thread {
    pub(super) fn enter(
        &mut self,
        callee: usize,
        readings: &[Reading],
        keeps_frame_pointer: bool,
        record: &Record,
        context: &mut Context,
    ) {
        let head = record.head;
        context.note_caller(head.return_address);
        let mut arguments = Arguments::new();
        for &reading in readings {
            arguments.push(record.read(reading, &context.view.modules));
        }
        let frame = Frame {
            callee,
            address: head.frame,
            return_address: head.return_address,
            origin: Origin::Entered,
            was_repeated: false,
            has_returned: false,
            tracked_in: Some(head.window),
        };
        context.learn_return_site(callee, head.return_address);
        let preamble = memory::before_entry(callee, &arguments, record, context);
        let call = Call {
            frame: head.frame,
            return_address: head.return_address,
            start: self.calls.start_of(&frame, context),
            keeps_frame_pointer,
        };
        let pieces = record.top().map_or(Pieces::NONE, Pieces::of_top);
        let chain = context.unwind(call, &pieces, |slot| self.calls.return_address_at(slot));
        let mut entry = Entry {
            frame,
            parent: head.parent_frame,
            arguments,
            preamble,
            call,
            site: None,
            chain: Some(chain),
            is_watched: true,
        };
        let is_held = head.kind == kind::PROBE_BEFORE_STACK;
        // A copy of the stack shows more, unless a frame is too large for it.
        if !is_held || pieces.reaches_beyond_copy() {
            entry.site = context.site_of(call, chain);
        }
        if is_held {
            self.calls.held = Some(entry);
        } else {
            self.begin(entry, context);
        }
    }

    /// Begins a call about whose enclosing calls there is no doubt.
    fn begin(&mut self, entry: Entry, context: &mut Context) {
        // Without a name the thread's stack was lost, and the call may be inside another.
        if self.calls.name.is_some() && entry.is_watched {
            self.sync.settle_for_call(entry.frame.address, entry.frame.return_address, context);
            self.calls.drop_ended(&entry, context);
            self.calls.push(entry, context);
        }
    }

    /// Takes a copy of the stack that follows an entry only to show its callers.
    pub(super) fn take_callers(&mut self, record: &Record, context: &mut Context) {
        if let Some(entry) = record.stack().and_then(|stack| self.calls.release(stack, context)) {
            self.begin(entry, context);
        }
    }

    /// Takes the copy of the stack that follows an entry, and finds the calls around that entry.
    pub(super) fn take_stack(&mut self, record: &Record, context: &mut Context) {
        let calls = &mut self.calls;
        let Some(stack) = record.stack() else { return };
        let Some(entry) = calls.release(stack, context) else { return };
        if calls.name.replace(stack.thread_name) != Some(stack.thread_name) {
            let name = stack.thread_name.split(|&byte| byte == 0).next().unwrap_or_default();
            context.emit(Op::Name(String::from_utf8_lossy(name).into_owned()));
        }
        self.sync.settle_for_call(entry.frame.address, entry.frame.return_address, context);
        calls.drop_ended(&entry, context);

        let bytes = stack.bytes.get(..stack.length as usize).unwrap_or_default();
        let callers = StackCopy::new(
            record.head.frame,
            bytes,
            entry.frame.return_address,
            stack.frame_pointer(),
        )
        .callers(&context.view.modules);
        context.note_stack(&callers);
        let has_history = std::mem::replace(&mut calls.has_history, true);
        if !has_history && context.view.callees.iter().any(|callee| callee.may_wait) {
            // Such a call may have returned by a way that has no probe yet.
            context.emit(Op::CatchUp { locks: true });
        }
        let sights = &context.view.sights;
        let enclosing = callers.iter().rev().filter_map(|caller| {
            // Code that a callee tail-calls may also be called directly, so it counts only in doubt.
            // A scope never stands for it, since that may be a function that a clause checks.
            let is_inside = |(index, callee): (usize, &super::Callee)| {
                let is_in_doubt =
                    !callee.is_scope && (!has_history || sights.may_have_missed(index));
                let parts = if is_in_doubt { callee.code.len() } else { callee.own_parts };
                !callee.runs_tasks
                    && sights.of(index) != Sight::Nothing
                    && callee.code[..parts].iter().any(|range| range.contains(&caller.code))
            };
            let callee = context.view.callees.iter().enumerate().position(is_inside)?;
            let return_address =
                caller.return_address.or_else(|| process::read_word(context.tid, caller.frame))?;
            Some(Frame::inherited(callee, caller.frame, return_address))
        });
        let enclosing: Vec<Frame> = enclosing.collect();
        let is_among = |frames: &[Frame], frame: &Frame| {
            frames.iter().any(|other| other.address == frame.address)
        };
        let reached = callers.last().map_or(0, |caller| caller.frame);
        let is_stale = |frame: &Frame| {
            frame.origin != Origin::Entered
                && frame.address <= reached
                && !is_among(&enclosing, frame)
        };
        calls.unwind_while(is_stale, context);
        if calls.frames.iter().any(is_stale)
            || !enclosing.iter().all(|frame| is_among(&calls.frames, frame))
        {
            calls.unwind_while(|frame| frame.address <= reached, context);
            for frame in enclosing {
                context.emit(Op::Enter {
                    callee: context.view.callees[frame.callee].id,
                    arguments: Arguments::new(),
                    site: None,
                });
                calls.frames.push(frame);
            }
        }
        if entry.is_watched {
            calls.push(entry, context);
        }
    }

    pub(super) fn exit(
        &mut self,
        ExitProbe { callee, result, returns_to }: ExitProbe,
        record: &Record,
        context: &mut Context,
    ) {
        let head = record.head;
        let calls = &mut self.calls;
        // Shared code and return sites are also passed by calls that are not watched.
        let is_returning = |frame: &Frame| {
            frame.address == head.frame
                && frame.callee == callee
                && returns_to.is_none_or(|address| address == frame.return_address)
        };
        let Some(mut index) = calls.frames.iter().rposition(is_returning) else {
            // A second probe on one return makes the kernel side close the call that has just begun there.
            if let Some(top) = calls.frames.last_mut().filter(|top| top.address <= head.frame) {
                top.tracked_in = None;
            }
            if !calls.has_history && context.view.callees[callee].may_wait {
                self.sync.settle(None, context);
                context.emit(Op::CatchUp { locks: true });
            }
            return;
        };
        let frame = calls.frames[index];
        // Only the probe of the function that a scope jumped to can read that function's result.
        let is_jumped_to = |inner: &Frame| {
            inner.address == frame.address && !context.view.callees[inner.callee].is_scope
        };
        if context.view.callees[callee].is_scope && calls.frames[index..].iter().any(is_jumped_to) {
            return calls.frames[index].has_returned = true;
        }
        let has_waited = |outer: &Frame| outer.has_returned && outer.address == frame.address;
        index = calls.frames[..index].iter().position(has_waited).unwrap_or(index);
        // A uretprobe leaves its own address there, and an unchecked exit 0. Neither is in a file.
        let is_replaced = head.return_address != frame.return_address
            && context.call_site(head.return_address).is_some();
        self.sync.settle_for_call(head.frame, frame.return_address, context);
        calls.unwind_while(|inner| inner.address < frame.address, context);
        // A tail call returns for its caller too.
        while calls.frames.len() > index
            && let Some(top) = calls.frames.pop()
        {
            let id = context.view.callees[top.callee].id;
            context.emit(match top.origin {
                // A call on another stack has only paused.
                Origin::Entered if !is_replaced && top.address == frame.address => {
                    let reading = if top.callee == callee { result } else { Reading::Unreadable };
                    Op::Exit { callee: id, result: record.read(reading, &context.view.modules) }
                }
                _ => Op::Unwind { callee: id },
            });
        }
    }
}

impl Calls {
    pub(super) fn newborn() -> Self {
        Self { has_history: true, ..Self::default() }
    }

    /// Whether the thread has made a watched call since the last gap.
    pub(super) fn has_called(&self) -> bool {
        self.name.is_some()
    }

    /// Calls that may order the thread can have begun unseen.
    pub(super) fn forget_history(&mut self) {
        self.has_history = false;
    }

    /// The open calls of these callees may never be seen to return.
    pub(super) fn give_up_on(&mut self, callees: &[usize]) {
        let is_lost =
            |frame: &Frame| frame.origin == Origin::Entered && callees.contains(&frame.callee);
        self.frames
            .iter_mut()
            .filter(|frame| is_lost(frame))
            .for_each(|frame| frame.origin = Origin::Inherited);
        self.held.iter_mut().for_each(|entry| entry.is_watched &= !is_lost(&entry.frame));
    }

    /// Holds a call that is not watched, for the sake of the stack that follows it.
    pub(super) fn await_stack_only(&mut self, callee: usize, head: &Head) {
        let &Head { frame: address, return_address, .. } = head;
        let start = Start::Callee(0);
        self.held = Some(Entry {
            frame: Frame::inherited(callee, address, return_address),
            parent: head.parent_frame,
            arguments: Arguments::new(),
            preamble: Vec::new(),
            call: Call { frame: address, return_address, start, keeps_frame_pointer: false },
            site: None,
            chain: None,
            is_watched: false,
        });
    }

    /// Whether a backstop's record is of a call that a probe at its caller has just reported.
    pub(super) fn was_seen_at_caller(&mut self, callee: usize, record: &Record) -> bool {
        self.frames.last_mut().is_some_and(|top| {
            (top.callee, top.address, top.return_address)
                == (callee, record.head.frame, record.head.return_address)
                && !std::mem::replace(&mut top.was_repeated, true)
        })
    }

    /// Gives the thread other open calls, and returns those that it had.
    pub(super) fn replace_open_calls(&mut self, others: OpenCalls) -> OpenCalls {
        OpenCalls(std::mem::replace(&mut self.frames, others.0))
    }

    pub(super) fn note_jump(&mut self, callee: usize, head: &Head, address: u64) {
        let &Head { frame, return_address, .. } = head;
        self.jump = Some(Jump { callee, frame, return_address, address });
    }

    fn start_of(&mut self, frame: &Frame, context: &Context) -> Start {
        let jump = self.jump.take_if(|jump| {
            (jump.callee, jump.frame, jump.return_address)
                == (frame.callee, frame.address, frame.return_address)
        });
        let entry = context.view.callees[frame.callee].code.first().map_or(0, |code| code.start);
        jump.map_or(Start::Callee(entry), |jump| Start::Jump(jump.address))
    }

    /// Where the open call with this frame returns to. A tail call may have seen a uretprobe's
    /// address there, so the outermost counts.
    fn return_address_at(&self, slot: u64) -> Option<u64> {
        let is_there = |frame: &&Frame| frame.address == slot && frame.origin == Origin::Entered;
        self.frames.iter().find(is_there).map(|frame| frame.return_address)
    }

    /// The entry that has waited for `stack`, with the site that it shows.
    fn release(&mut self, stack: &Stack, context: &mut Context) -> Option<Entry> {
        let mut entry = self.held.take()?;
        if entry.site.is_none() && entry.is_watched {
            let pieces = Pieces::of_stack(stack);
            let chain = context.unwind(entry.call, &pieces, |slot| self.return_address_at(slot));
            (entry.site, entry.chain) = (context.site_of(entry.call, chain), Some(chain));
        }
        Some(entry)
    }

    fn push(&mut self, entry: Entry, context: &mut Context) {
        let Entry { frame, arguments, preamble, site, chain, .. } = entry;
        if context.view.sights.are_divided() {
            context.note_hidden_calls(frame.callee, chain);
        }
        preamble.into_iter().for_each(|op| context.emit(op));
        let callee = &context.view.callees[frame.callee];
        let (id, dropped) = (callee.id, callee.drops.and_then(|position| arguments.get(position)));
        if let Some(&Value::Int(object)) = dropped.filter(|_| context.view.tasks.are_followed) {
            let (tasks, emit) = &mut context.tasks();
            tasks.end(object, emit);
        }
        context.emit(Op::Enter { callee: id, arguments, site });
        self.frames.push(frame);
    }

    /// Unwinds the calls that `entry` shows to be over.
    fn drop_ended(&mut self, entry: &Entry, context: &mut Context) {
        let Some(top) = self.frames.last() else { return };
        // A call that is not watched may be the very one that another probe has just reported.
        if !entry.is_watched {
            return self.unwind_while(|frame| frame.address < entry.frame.address, context);
        }
        let is_tail_call =
            top.address == entry.frame.address && top.callee != entry.frame.callee && {
                let (outer, inner) =
                    (&context.view.callees[top.callee], &context.view.callees[entry.frame.callee]);
                inner.code.first().is_some_and(|own| outer.code.contains(own))
                    || outer.is_open_ended && top.return_address == entry.frame.return_address
            };
        let is_tracked = self.frames.len() <= TRACKED_DEPTH;
        let has_ended = |frame: &Frame| {
            frame.address < entry.frame.address
                || frame.address == entry.frame.address && !is_tail_call
                || frame.origin == Origin::Entered
                    && is_tracked
                    && frame.tracked_in == entry.frame.tracked_in
                    && (entry.parent == 0 || frame.address < entry.parent)
        };
        self.unwind_while(has_ended, context);
    }

    fn unwind_while(&mut self, has_ended: impl Fn(&Frame) -> bool, context: &mut Context) {
        while let Some(frame) = self.frames.pop_if(|frame| has_ended(frame)) {
            context.emit(Op::Unwind { callee: context.view.callees[frame.callee].id });
        }
    }

    pub(super) fn end_inherited(&mut self, context: &mut Context) {
        self.unwind_while(|frame| frame.origin != Origin::Entered, context);
    }

    /// Call this between drains of the ring.
    pub(super) fn expire(&mut self, context: &mut Context) {
        self.unwind_while(|frame| frame.origin == Origin::Expiring, context);
        for frame in self.frames.iter_mut().filter(|frame| frame.origin == Origin::Inherited) {
            if process::read_word(context.tid, frame.address) != Some(frame.return_address) {
                frame.origin = Origin::Expiring;
            }
        }
    }
}
