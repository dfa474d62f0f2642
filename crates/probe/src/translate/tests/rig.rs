//! Stands in for the kernel side: turns steps into records, and the events that result into text.

use std::collections::HashMap;

use bytemuck::{Zeroable, bytes_of, cast_slice};
use contract_common::{Head, Stack, kind, tier};
use contractmon_core::{
    contract::Leaf,
    trace::{Event, Op, Tid},
    value::Value,
};

use super::super::{Callee, Catalog, Output, Translator, placed::Placed};
use crate::{
    Costs, Notice, Sink, WatchId,
    plan::{Primitive, Reading, Role},
    record::Record,
};

/// The main thread, which is running when a case begins.
pub(super) const MAIN: u32 = 1;

/// The callees, by index.
const NAMES: [&str; 7] = ["f", "g", "wrapper", "open", "poll", "open_poll", "free"];
pub(super) const F: usize = 0;
pub(super) const G: usize = 1;
/// It tail-calls `g`.
pub(super) const WRAPPER: usize = 2;
/// Its return sites are learnt.
pub(super) const OPEN: usize = 3;
/// It runs a task.
pub(super) const POLL: usize = 4;
/// It runs a task, and its return sites are learnt.
pub(super) const OPEN_POLL: usize = 5;
/// It ends the life of its argument.
pub(super) const FREE: usize = 6;

/// Frames, from the top of the stack down.
pub(super) const TOP: u64 = 0x800;
pub(super) const OUTER: u64 = 0x700;
pub(super) const INNER: u64 = 0x600;
/// Where the C library's functions are called.
const LEAF: u64 = 0x500;

/// Where calls return to, unless a step says otherwise.
pub(super) const SITE: u64 = 0x9000;

/// One thing that happens in the process. Calls are given by callee and frame.
#[derive(Clone, Copy)]
pub(super) enum Step {
    /// The steps that follow are this thread's.
    On(u32),
    /// The calls that follow return to this site.
    Site(u64),
    /// The calls that follow have this first argument.
    Argument(u64),
    Enter(usize, u64),
    /// The same, as the callee's backstop sees it.
    Backstop(usize, u64),
    Exit(usize, u64),
    /// An exit that a probe at the current site sees.
    ExitAtSite(usize, u64),
    /// The return address in this frame is overwritten.
    Overwrite(u64),
    /// The callee begins to run the task at this address, in frame `TOP`. The current argument is
    /// the task's serial number.
    Run(usize, u64),
    Pause(usize),
    SwitchStack,
    /// A primitive is called with these values.
    Call(Primitive, [u64; 2]),
    /// The primitive returns this.
    Returns(i32),
    /// A record of this kind, with these words.
    Kernel(u8, [u64; 2]),
    /// Later records carry this count of losses.
    Losses(u64),
    /// Later records are of the window with this serial number, which has these tiers.
    Window(u32, u8),
    /// The ring has been drained.
    Drained,
    /// A new plan is being made.
    Planning,
    /// It is done, and keeps the probes or not.
    Planned {
        keeps_probes: bool,
    },
}

#[derive(Default)]
struct Events(Vec<Event>);

impl Sink for Events {
    fn event(&mut self, _: WatchId, event: Event) {
        self.0.push(event);
    }

    fn notice(&mut self, _: WatchId, _: u32, _: Notice) {}
}

pub(super) struct Rig {
    pub(super) translator: Translator,
    /// What the next copy of a stack holds.
    pub(super) stack: Vec<u64>,
    catalog: Catalog,
    events: Events,
    head: Head,
    argument: u64,
    /// By thread, the frames of its open calls. One that is absent has yet to send its stack.
    open: HashMap<u32, Vec<u64>>,
}

fn word(value: usize) -> Reading {
    Reading::Int { value, leaf: Leaf::Unknown }
}

fn code_of(callee: usize) -> std::ops::Range<u64> {
    let start = 0x1000 + 0x100 * callee as u64;
    start..start + 0x100
}

impl Rig {
    /// A program that is watched from its first instruction, with these tiers.
    pub(super) fn new(tiers: u8) -> Self {
        let costs = Costs { emulated: 1.0, single_stepped: 1.0, uretprobe: 1.0, tracepoint: 1.0 };
        let mut translator = Translator::new(MAIN, 0, costs);
        let callee = |index: usize| {
            let mut callee = Callee::default();
            (callee.id, callee.own_parts) = (index as u32, 1);
            callee.code.push(code_of(index));
            callee.code.extend((index == WRAPPER).then(|| code_of(G)));
            callee.is_open_ended = [OPEN, OPEN_POLL].contains(&index);
            callee.sees_all_returns = !callee.is_open_ended;
            callee.runs_tasks = [POLL, OPEN_POLL].contains(&index);
            callee.drops = (index == FREE).then_some(0);
            callee
        };
        translator.view.callees = (0..NAMES.len()).map(callee).collect();
        let window = 1 << tier::BITS | u32::from(tiers);
        translator.resume(window, true);
        Self {
            translator,
            stack: Vec::new(),
            catalog: Catalog::default(),
            events: Events::default(),
            head: Head { tid: MAIN, window, return_address: SITE, ..Head::default() },
            argument: 0,
            open: HashMap::new(),
        }
    }

    /// Returns the events that the steps cause.
    pub(super) fn play(&mut self, steps: &[Step]) -> String {
        steps.iter().for_each(|&step| self.take(step));
        show(std::mem::take(&mut self.events.0))
    }

    fn take(&mut self, step: Step) {
        let head = self.head;
        let at = |frame| Head { frame, ..head };
        match step {
            Step::On(tid) => self.head.tid = tid,
            Step::Site(address) => self.head.return_address = address,
            Step::Argument(value) => self.argument = value,
            Step::Enter(callee, frame) => self.enter(callee, frame, false),
            Step::Backstop(callee, frame) => self.enter(callee, frame, true),
            Step::Exit(callee, frame) | Step::ExitAtSite(callee, frame) => {
                let returns_to =
                    matches!(step, Step::ExitAtSite(..)).then_some(head.return_address);
                self.open.entry(head.tid).and_modify(|open| open.retain(|&own| own > frame));
                self.hit(Role::Exit { callee, result: word(0), returns_to }, at(frame), [7, 0]);
            }
            Step::Overwrite(frame) => {
                self.open.entry(head.tid).and_modify(|open| open.retain(|&own| own != frame));
            }
            Step::Run(callee, task) => {
                let role = Role::TaskStart { callee, task: word(0), serial: Some(word(1)) };
                self.hit(role, at(TOP), [task, self.argument]);
            }
            Step::Pause(callee) => {
                let returns_to = Some(head.return_address);
                self.hit(Role::TaskStop { callee, returns_to }, at(TOP), [0; 2]);
            }
            Step::SwitchStack => self.hit(Role::StackSwitch, at(LEAF), [0; 2]),
            Step::Call(primitive, values) => {
                // Each function is called from a site of its own.
                let role = Role::Primitive(primitive);
                let return_address = SITE + u64::from(self.spec_id(role.clone(), false));
                self.hit(role, Head { return_address, ..at(LEAF) }, values);
            }
            Step::Returns(result) => {
                self.hit(Role::Outcome { returns_to: None }, at(LEAF), [result as u64, 0]);
            }
            Step::Kernel(kind, words) => self.send(Head { kind, ..head }, cast_slice(&words)),
            Step::Losses(losses) => {
                self.head.losses = losses;
                self.open.clear();
            }
            Step::Window(serial, tiers) => {
                self.head.window = serial << tier::BITS | u32::from(tiers);
                self.open.clear();
            }
            Step::Planning => self.translator.hold_records(),
            Step::Planned { keeps_probes } => self.with_output(|translator, output| {
                if !keeps_probes {
                    translator.forget_probes();
                }
                translator.release_records(output);
            }),
            Step::Drained => self.with_output(|translator, output| {
                translator.note_losses(head.losses, output);
                translator.expire_inherited_calls(output);
            }),
        }
    }

    fn enter(&mut self, callee: usize, frame: u64, is_backstop: bool) {
        let has_stack = !self.open.contains_key(&self.head.tid);
        let open = self.open.entry(self.head.tid).or_default();
        open.retain(|&own| own >= frame);
        let parent_frame = open.last().copied().unwrap_or(0);
        open.push(frame);
        let kind = if has_stack { kind::PROBE_BEFORE_STACK } else { kind::PROBE };
        let site = self.spec_id(Role::Entry { callee, arguments: vec![word(0)] }, is_backstop);
        let head = Head { kind, site, frame, parent_frame, ..self.head };
        self.send(head, cast_slice(&[self.argument, 0]));
        if has_stack {
            let (mut stack, words) = (Stack::zeroed(), std::mem::take(&mut self.stack));
            let bytes: &[u8] = cast_slice(&words);
            stack.bytes[..bytes.len()].copy_from_slice(bytes);
            stack.length = bytes.len() as u64;
            self.send(Head { kind: kind::STACK, ..head }, bytes_of(&stack));
        }
    }

    /// Places the probe, unless it is in already.
    fn spec_id(&mut self, role: Role, is_backstop: bool) -> u32 {
        let placed = &mut self.translator.placed;
        let same =
            placed.iter().find(|(_, own)| own.role == role && own.is_backstop == is_backstop);
        let id = same.map_or(placed.len() as u32 + 1, |(&id, _)| id);
        let tier = if matches!(role, Role::Primitive(_)) { tier::LOCKS } else { tier::CALLS };
        let probe = Placed {
            role,
            bias: 0,
            address: 0,
            is_backstop,
            is_at_cold_site: false,
            keeps_frame_pointer: true,
            tier,
            seconds: 1.0,
            hits: 0,
        };
        placed.entry(id).or_insert(probe);
        id
    }

    fn hit(&mut self, role: Role, head: Head, values: [u64; 2]) {
        let site = self.spec_id(role, false);
        self.send(Head { kind: kind::PROBE, site, ..head }, cast_slice(&values));
    }

    fn send(&mut self, head: Head, body: &[u8]) {
        let aligned: Vec<u64> = [bytes_of(&head), body]
            .concat()
            .as_chunks()
            .0
            .iter()
            .map(|&bytes| u64::from_ne_bytes(bytes))
            .collect();
        let record = Record::new(cast_slice(&aligned)).expect("it has a head");
        self.with_output(|translator, output| translator.translate(&record, output));
    }

    fn with_output(&mut self, work: impl FnOnce(&mut Translator, &mut Output)) {
        let (catalog, sink) = (&mut self.catalog, &mut self.events);
        work(&mut self.translator, &mut Output { watch: WatchId::default(), catalog, sink });
    }
}

/// Such as `enter f, gap 2; t2: exit f=7`. It starts in the main thread, and names each change.
fn show(events: Vec<Event>) -> String {
    let (mut text, mut current) = (String::new(), Tid::from(MAIN));
    for event in events {
        let (tid, words) = match event {
            Event::Thread(_, Op::Name(name)) if name.is_empty() => continue,
            Event::Thread(tid, op) => (tid, describe(op)),
            Event::Gap(gap) if gap.locks => (current, format!("gap {}", gap.lost)),
            Event::Gap(gap) => (current, format!("gap {} without locks", gap.lost)),
            Event::Unchecked(unchecked) => (current, format!("unchecked {}", unchecked.reason)),
            _ => continue,
        };
        let is_change = std::mem::replace(&mut current, tid) != tid;
        if !text.is_empty() {
            text += if is_change { "; " } else { ", " };
        }
        match tid.checked_sub(1 << 32) {
            _ if !is_change => {}
            Some(task) => text += &format!("task{task}: "),
            None => text += &format!("t{tid}: "),
        }
        text += &words;
    }
    text
}

fn describe(op: Op) -> String {
    let name = |callee: u32| NAMES[callee as usize];
    let number = |value: Value| match value {
        Value::Int(key) if key >> 62 == 1 => format!("futex {}", key as u32),
        Value::Int(key) if key >> 61 == 1 => format!("t{}", key as u32),
        Value::Int(key) => key.to_string(),
        _ => "?".to_owned(),
    };
    let how = |shared| if shared { " shared" } else { "" };
    match op {
        Op::Enter { callee, .. } => format!("enter {}", name(callee)),
        Op::Exit { callee, result } => format!("exit {}={}", name(callee), number(result)),
        Op::Unwind { callee } => format!("unwind {}", name(callee)),
        Op::Acquire { lock, shared, .. } => format!("acquire {}{}", number(lock), how(shared)),
        Op::Release { lock, shared } => format!("release {}{}", number(lock), how(shared)),
        Op::Signal { key } => format!("signal {}", number(key)),
        Op::Wait { key } => format!("wait {}", number(key)),
        Op::CatchUp { locks } => format!("catch up{}", if locks { " with locks" } else { "" }),
        Op::Fork { child } => format!("fork t{child}"),
        Op::Join { child } => format!("join t{child}"),
        Op::Name(_) => "begin".to_owned(),
        other => format!("{other:?}").to_lowercase(),
    }
}
