//! JSON Lines to events.

mod limits;
mod wide;

use std::{
    borrow::Cow,
    io::{self, BufRead, BufReader, Read},
};

use rustc_hash::FxHashMap;
use serde::Deserialize;

use self::{
    limits::{Limits, MAX_SITE_BYTES},
    wide::Wide,
};
use super::{
    Arguments, CalleeId, Event, FORMAT, Frame, Gap, Location, MAX_SITES, Op, SiteId, Tid, VERSION,
    Watching,
};
use crate::value::Value;

const MAX_LINE_BYTES: u64 = 1 << 20;
const MAX_CALLEES: usize = 1 << 20;
/// Of all their names together.
const MAX_CALLEE_BYTES: usize = 128 << 20;
const CANNOT_READ: &str = "cannot read: ";

/// Why a trace could not be read.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {reason}")]
pub struct TraceError {
    /// Counting from 1.
    pub line: u64,
    /// What is wrong with that line.
    pub reason: String,
}

impl TraceError {
    /// Whether the input failed, rather than gave a bad line.
    pub fn is_from_input(&self) -> bool {
        self.reason.starts_with(CANNOT_READ)
    }
}

/// Hands a trace's events, in order, to a sink.
#[derive(Default)]
pub struct Reader {
    line: u64,
    has_header: bool,
    callees: FxHashMap<String, CalleeId>,
    callee_bytes: usize,
    limits: Limits,
    /// Problems that did not stop the reading.
    pub warnings: Vec<String>,
}

#[derive(Deserialize)]
struct Header {
    format: String,
    version: u64,
}

/// A string that is borrowed from the line unless it has escapes.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// A field that this version added to the format. Other tools may give the name another meaning,
/// and unknown fields must be ignored, so a value of another type counts as absent.
struct Extra<T>(Option<T>);

impl<T> Default for Extra<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Extra<T> {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let raw = <&serde_json::value::RawValue>::deserialize(deserializer)?;
        Ok(Self(serde_json::from_str(raw.get()).ok()))
    }
}

#[derive(Default, Deserialize)]
#[serde(default, expecting = "a JSON object")]
struct Fields<'a> {
    #[serde(borrow)]
    op: Option<Text<'a>>,
    tid: Option<Tid>,
    r#fn: Option<Text<'a>>,
    args: Arguments,
    ret: Value,
    lock: Value,
    shared: bool,
    child: Option<Tid>,
    site: Extra<SiteId>,
    key: Extra<Value>,
    name: Extra<String>,
    lost: Extra<u64>,
    locks: Extra<bool>,
    stacks: Extra<bool>,
    process: Extra<u32>,
    location: Extra<Box<Location>>,
    frames: Extra<Box<[Frame]>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct WatchingFields {
    unseen: Vec<String>,
    at_cold_sites: Vec<String>,
    locks: Option<bool>,
}

const OPS: &[&str] = &[
    "enter",
    "exit",
    "unwind",
    "acquire",
    "release",
    "signal",
    "wait",
    "catch_up",
    "fork",
    "join",
    "end",
    "switch",
    "may_have_called",
    "thread_name",
    "guard",
    "snapshot",
];

impl Reader {
    /// Reads to the end of `input`. The events before a bad line have reached `sink` by then.
    pub fn read(
        &mut self,
        mut input: impl BufRead,
        sink: &mut impl FnMut(Event),
    ) -> Result<(), TraceError> {
        let mut start = Vec::new();
        (&mut input).take(4).read_to_end(&mut start).map_err(|error| self.io_error(&error))?;
        // Shells on Windows save redirected output as UTF-16.
        match Wide::new(&start, start.as_slice().chain(input)) {
            Ok(wide) => self.read_lines(BufReader::new(wide), sink),
            Err(plain) => self.read_lines(plain, sink),
        }
    }

    fn io_error(&self, error: &io::Error) -> TraceError {
        TraceError { line: self.line + 1, reason: format!("{CANNOT_READ}{error}") }
    }

    fn read_lines(
        &mut self,
        mut input: impl BufRead,
        sink: &mut impl FnMut(Event),
    ) -> Result<(), TraceError> {
        let mut bytes = Vec::new();
        loop {
            bytes.clear();
            let read = (&mut input).take(MAX_LINE_BYTES).read_until(b'\n', &mut bytes);
            if read.map_err(|error| self.io_error(&error))? == 0 {
                break;
            }
            self.line += 1;
            let is_whole = bytes.ends_with(b"\n");
            if !is_whole && bytes.len() as u64 == MAX_LINE_BYTES {
                return Err(TraceError {
                    line: self.line,
                    reason: "longer than the limit of 1 MiB".to_owned(),
                });
            }
            match self
                .read_line(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes).trim_ascii(), sink)
            {
                Ok(()) => {}
                Err(_) if !is_whole && self.has_header && is_cut_off(&bytes) => {
                    self.warnings.push(format!("line {} is cut off (the trace is truncated); the lines before it were checked", self.line));
                }
                Err(reason) => return Err(TraceError { line: self.line, reason }),
            }
        }
        if !self.has_header {
            return Err(TraceError {
                line: 1,
                reason: format!("the trace is empty; {}", header_hint()),
            });
        }
        Ok(())
    }

    fn read_line(&mut self, bytes: &[u8], sink: &mut impl FnMut(Event)) -> Result<(), String> {
        if bytes.is_empty() {
            return Ok(());
        }
        if !self.has_header {
            check_header(bytes)?;
            self.has_header = true;
            return Ok(());
        }
        let text = str::from_utf8(bytes).map_err(|_| "not valid UTF-8")?;
        if !text.starts_with('{') {
            return Err("not a JSON object".to_owned());
        }
        let fields = match serde_json::from_str::<Fields>(text) {
            Ok(fields) => fields,
            Err(_) if is_of_unknown_kind(text) => return Ok(()),
            Err(error) => return Err(without_line_number(error)),
        };
        if fields.op.is_none() && check_header(bytes).is_ok() {
            return Err("a second header; replay one trace at a time".to_owned());
        }
        let Some(mut event) = self.event(text, fields, sink)? else { return Ok(()) };
        if self.limits.admit(&mut event) {
            sink(event);
        } else {
            self.warn(&format!(
                "sites beyond {MAX_SITES}, or beyond {} MiB with their stacks, are ignored; their \
                 calls are checked, but have no place in reports",
                MAX_SITE_BYTES >> 20
            ));
        }
        Ok(())
    }

    fn event(
        &mut self,
        line: &str,
        fields: Fields,
        sink: &mut impl FnMut(Event),
    ) -> Result<Option<Event>, String> {
        let kind = fields.op.ok_or("the event has no \"op\"")?.0;
        let missing = |field: &str| format!("the {kind:?} event has no {field:?}");
        let known = |value: Value, field| {
            if value == Value::Unreadable { Err(missing(field)) } else { Ok(value) }
        };
        let mut callee =
            || self.callee(&fields.r#fn.as_ref().ok_or_else(|| missing("fn"))?.0, sink);
        let child = || fields.child.ok_or_else(|| missing("child"));
        let (shared, site) = (fields.shared, fields.site.0);
        let op = match &*kind {
            "enter" => Op::Enter { callee: callee()?, arguments: fields.args, site },
            "exit" => Op::Exit { callee: callee()?, result: fields.ret },
            "acquire" => Op::Acquire { lock: known(fields.lock, "lock")?, shared, site },
            "release" => Op::Release { lock: known(fields.lock, "lock")?, shared },
            "fork" => Op::Fork { child: child()? },
            "join" => Op::Join { child: child()? },
            "unwind" => Op::Unwind { callee: callee()? },
            "signal" => Op::Signal { key: known(fields.key.0.unwrap_or_default(), "key")? },
            "wait" => Op::Wait { key: known(fields.key.0.unwrap_or_default(), "key")? },
            "catch_up" => Op::CatchUp { locks: fields.locks.0.unwrap_or(false) },
            "end" => Op::End,
            "switch" => Op::Switch,
            "may_have_called" => Op::MayHaveCalled { callee: callee()? },
            "thread_name" => Op::Name(fields.name.0.ok_or_else(|| missing("name"))?),
            "guard" => Op::Guard(serde_json::from_str(line).map_err(without_line_number)?),
            "snapshot" => Op::Snapshot(serde_json::from_str(line).map_err(without_line_number)?),
            "gap" => {
                let (lost, locks, stacks) = (
                    fields.lost.0.unwrap_or(0),
                    fields.locks.0.unwrap_or(true),
                    fields.stacks.0.unwrap_or(false),
                );
                return Ok(Some(Event::Gap(Gap { lost, locks, stacks })));
            }
            "process" => return Ok(fields.process.0.map(Event::Process)),
            "watching" => return self.watching(line, sink).map(Some),
            "process_end" => return Ok(Some(Event::ProcessEnd)),
            "unchecked" => return Ok(serde_json::from_str(line).ok().map(Event::Unchecked)),
            "stack" => {
                return Ok(site
                    .zip(fields.frames.0)
                    .map(|(site, frames)| Event::Stack(site, frames)));
            }
            "site" => {
                return Ok(site
                    .zip(fields.location.0)
                    .map(|(site, location)| Event::Site(site, location)));
            }
            other => {
                self.note_unknown_kind(other);
                return Ok(None);
            }
        };
        Ok(Some(Event::Thread(fields.tid.ok_or_else(|| missing("tid"))?, op)))
    }

    /// To pass over a malformed one would hide a gap, so that is an error.
    fn watching(&mut self, line: &str, sink: &mut impl FnMut(Event)) -> Result<Event, String> {
        let WatchingFields { unseen, at_cold_sites, locks } =
            serde_json::from_str(line).map_err(without_line_number)?;
        let mut ids = |names: Vec<String>| -> Result<Vec<CalleeId>, String> {
            names.iter().map(|name| self.callee(name, sink)).collect()
        };
        let (unseen, at_cold_sites) = (ids(unseen)?, ids(at_cold_sites)?);
        Ok(Event::Watching(Box::new(Watching {
            unseen,
            at_cold_sites,
            locks: locks.unwrap_or(true),
        })))
    }

    /// Later versions may add kinds, but a misspelt one should not pass in silence.
    fn note_unknown_kind(&mut self, kind: &str) {
        self.warn(&format!("events of the unknown kind {kind:?} are ignored"));
    }

    fn warn(&mut self, words: &str) {
        const MAX_WARNINGS: usize = 8;
        if self.warnings.len() < MAX_WARNINGS
            && !self.warnings.iter().any(|warning| warning.ends_with(words))
        {
            self.warnings.push(format!("line {}: {words}", self.line));
        }
    }

    fn callee(&mut self, name: &str, sink: &mut impl FnMut(Event)) -> Result<CalleeId, String> {
        if let Some(&id) = self.callees.get(name) {
            return Ok(id);
        }
        if self.callees.len() == MAX_CALLEES {
            return Err(format!("a trace is limited to {MAX_CALLEES} different functions"));
        }
        self.callee_bytes += name.len();
        if self.callee_bytes > MAX_CALLEE_BYTES {
            let limit = MAX_CALLEE_BYTES >> 20;
            return Err(format!("the names of a trace's functions are limited to {limit} MiB"));
        }
        let id = self.callees.len() as CalleeId;
        self.callees.insert(name.to_owned(), id);
        sink(Event::Callee(id, name.to_owned()));
        Ok(id)
    }
}

fn without_line_number(error: serde_json::Error) -> String {
    error.to_string().replace(" at line 1 column", " at column")
}

fn header_hint() -> String {
    format!(r#"a trace starts with the header {{"format":"{FORMAT}","version":{VERSION}}}"#)
}

fn check_header(bytes: &[u8]) -> Result<(), String> {
    match serde_json::from_slice::<Header>(bytes) {
        Ok(Header { format, version: VERSION }) if format == FORMAT => Ok(()),
        Ok(Header { format, version }) if format == FORMAT => Err(format!(
            "the trace has version {version}, and this contractmon reads version {VERSION}"
        )),
        _ => Err(format!("not a contractmon trace; {}", header_hint())),
    }
}

fn is_cut_off(bytes: &[u8]) -> bool {
    let whole_characters = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    serde_json::from_str::<serde_json::Value>(whole_characters).is_err_and(|error| error.is_eof())
}

fn is_of_unknown_kind(line: &str) -> bool {
    let Ok(event) = serde_json::from_str::<serde_json::Value>(line) else { return false };
    event["op"]
        .as_str()
        .is_some_and(|kind| kind != "gap" && kind != "watching" && !OPS.contains(&kind))
}
