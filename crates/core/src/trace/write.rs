//! Events to JSON Lines.

use std::io::{self, Write};

use serde::Serialize;

use super::{
    CalleeId, Event, FORMAT, Frame, Guard, Location, Op, SiteId, Snapshot, Tid, Unchecked, VERSION,
};
use crate::value::Value;

/// Writes events as a trace that [`Reader`](super::Reader) can read.
pub struct Writer<W: Write> {
    output: W,
    callees: Vec<String>,
}

#[derive(Serialize)]
#[serde(tag = "op", rename_all = "snake_case")]
enum Fields<'a> {
    Enter {
        r#fn: &'a str,
        args: &'a [Value],
        #[serde(skip_serializing_if = "Option::is_none")]
        site: Option<SiteId>,
    },
    Exit {
        r#fn: &'a str,
        ret: &'a Value,
    },
    Unwind {
        r#fn: &'a str,
    },
    Acquire {
        lock: &'a Value,
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        shared: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        site: Option<SiteId>,
    },
    Release {
        lock: &'a Value,
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        shared: bool,
    },
    Signal {
        key: &'a Value,
    },
    Wait {
        key: &'a Value,
    },
    CatchUp {
        locks: bool,
    },
    Fork {
        child: Tid,
    },
    Join {
        child: Tid,
    },
    End,
    Switch,
    MayHaveCalled {
        r#fn: &'a str,
    },
    ThreadName {
        name: &'a str,
    },
    Guard(&'a Guard),
    Snapshot(&'a Snapshot),
    Gap {
        lost: u64,
        locks: bool,
        stacks: bool,
    },
    Process {
        process: u32,
    },
    ProcessEnd,
    Site {
        site: SiteId,
        location: &'a Location,
    },
    Stack {
        site: SiteId,
        frames: &'a [Frame],
    },
    Unchecked(&'a Unchecked),
    Watching {
        unseen: Vec<&'a str>,
        at_cold_sites: Vec<&'a str>,
        locks: bool,
    },
}

#[derive(Serialize)]
struct Line<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    tid: Option<Tid>,
    #[serde(flatten)]
    fields: Fields<'a>,
}

impl<W: Write> Writer<W> {
    /// Writes the trace's header line.
    pub fn new(mut output: W) -> io::Result<Self> {
        writeln!(output, r#"{{"format":"{FORMAT}","version":{VERSION}}}"#)?;
        Ok(Self { output, callees: Vec::new() })
    }

    /// Writes one line, or none for an [`Event::Callee`]: calls are written with their names.
    pub fn write(&mut self, event: &Event) -> io::Result<()> {
        let (tid, fields) = match event {
            Event::Callee(_, name) => {
                self.callees.push(name.clone());
                return Ok(());
            }
            Event::Thread(tid, op) => (Some(*tid), fields(op, &self.callees)),
            Event::Gap(gap) => {
                (None, Fields::Gap { lost: gap.lost, locks: gap.locks, stacks: gap.stacks })
            }
            Event::Process(process) => (None, Fields::Process { process: *process }),
            Event::ProcessEnd => (None, Fields::ProcessEnd),
            Event::Site(site, location) => (None, Fields::Site { site: *site, location }),
            Event::Stack(site, frames) => (None, Fields::Stack { site: *site, frames }),
            Event::Unchecked(unchecked) => (None, Fields::Unchecked(unchecked)),
            Event::Watching(watching) => {
                let [unseen, at_cold_sites] =
                    [&watching.unseen, &watching.at_cold_sites].map(|callees| {
                        callees.iter().map(|&callee| name_of(callee, &self.callees)).collect()
                    });
                (None, Fields::Watching { unseen, at_cold_sites, locks: watching.locks })
            }
        };
        serde_json::to_writer(&mut self.output, &Line { tid, fields })?;
        self.output.write_all(b"\n")
    }

    /// Where the lines go, for flushing.
    pub fn output(&mut self) -> &mut W {
        &mut self.output
    }
}

fn name_of(callee: CalleeId, callees: &[String]) -> &str {
    callees.get(callee as usize).map_or("", String::as_str)
}

fn fields<'a>(op: &'a Op, callees: &'a [String]) -> Fields<'a> {
    let name = |callee: &CalleeId| name_of(*callee, callees);
    match op {
        Op::Enter { callee, arguments, site } => {
            Fields::Enter { r#fn: name(callee), args: arguments, site: *site }
        }
        Op::Exit { callee, result } => Fields::Exit { r#fn: name(callee), ret: result },
        Op::Unwind { callee } => Fields::Unwind { r#fn: name(callee) },
        Op::Acquire { lock, shared, site } => {
            Fields::Acquire { lock, shared: *shared, site: *site }
        }
        Op::Release { lock, shared } => Fields::Release { lock, shared: *shared },
        Op::Signal { key } => Fields::Signal { key },
        Op::Wait { key } => Fields::Wait { key },
        &Op::CatchUp { locks } => Fields::CatchUp { locks },
        Op::Fork { child } => Fields::Fork { child: *child },
        Op::Join { child } => Fields::Join { child: *child },
        Op::End => Fields::End,
        Op::Switch => Fields::Switch,
        Op::MayHaveCalled { callee } => Fields::MayHaveCalled { r#fn: name(callee) },
        Op::Name(name) => Fields::ThreadName { name },
        Op::Guard(guard) => Fields::Guard(guard),
        Op::Snapshot(snapshot) => Fields::Snapshot(snapshot),
    }
}
