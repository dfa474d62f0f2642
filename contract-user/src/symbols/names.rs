//! Puts names and lines on frames that have only a build id and an offset.

use std::{borrow::Cow, collections::HashMap, path::PathBuf};

use contractmon_core::{
    report::Finding,
    trace::{Frame, Location},
};
use contractmon_elf::{
    Binary,
    debug_file::{BuildId, DebugFiles},
};

use super::client::Client;

/// A trace may name any number of builds, and each one that is found is kept in memory.
const MAX_BUILDS: usize = 256;

/// The symbols of each build that has been asked for.
#[derive(Default)]
pub(super) struct Builds {
    files: DebugFiles,
    opened: HashMap<BuildId, Build>,
}

struct Build {
    symbols: Option<Binary>,
    was_requested: bool,
}

impl Builds {
    pub(super) fn new(directories: &[PathBuf]) -> Self {
        Self { files: DebugFiles::new(directories), opened: HashMap::new() }
    }

    /// What `frame` stands for, if it lacks its line and its build's symbols say more. A server is
    /// asked only for the user's own code: no fix goes in the system's libraries.
    pub(super) fn frames(&mut self, frame: &Frame, client: &Client) -> Option<Vec<Frame>> {
        let id = BuildId::parse(frame.build_id.as_ref().filter(|_| lacks_line(frame))?)?;
        if self.opened.len() >= MAX_BUILDS && !self.opened.contains_key(&id) {
            return None;
        }
        let mut open = || self.files.open(&id, &frame.module);
        let build = (self.opened.entry(id.clone()))
            .or_insert_with(|| Build { symbols: open(), was_requested: false });
        if build.symbols.is_none()
            && !frame.is_system
            && !std::mem::replace(&mut build.was_requested, true)
            && client.fetch(&id, file_name(frame))
        {
            build.symbols = open();
        }
        let mut frames = build.symbols.as_ref()?.frames_at(frame.offset);
        for named in &mut frames {
            named.build_id.clone_from(&frame.build_id);
            named.is_system |= frame.is_system && named.file.is_none();
        }
        let says_more = |named: &Frame| {
            named.file.is_some() || named.function.is_some() && frame.function.is_none()
        };
        frames.iter().any(says_more).then_some(frames)
    }

    /// Whether the symbols of the frame's build have been found.
    pub(super) fn has(&self, frame: &Frame) -> bool {
        let id = frame.build_id.as_deref().and_then(BuildId::parse);
        id.and_then(|id| self.opened.get(&id)).is_some_and(|build| build.symbols.is_some())
    }
}

pub(super) fn lacks_line(frame: &Frame) -> bool {
    frame.file.is_none() && !frame.is_inlined
}

pub(super) fn file_name(frame: &Frame) -> &str {
    frame.module.rsplit('/').next().unwrap_or_default()
}

/// A location's `address`, such as `shop+0x11a9`.
pub(super) struct Address<'a> {
    pub(super) file_name: &'a str,
    pub(super) offset: u64,
}

impl<'a> Address<'a> {
    /// `None` if the location has its line already.
    pub(super) fn of(location: &'a Location) -> Option<Self> {
        let address = location.address.as_ref().filter(|_| location.file.is_none())?;
        let (file_name, offset) = address.rsplit_once("+0x")?;
        Some(Self { file_name, offset: u64::from_str_radix(offset, 16).ok()? })
    }
}

/// `old`, with the innermost of the frames at its address that is the user's own.
pub(super) fn relocated(old: &Location, frames: &[Frame]) -> Option<Location> {
    let frame = frames.iter().find(|frame| !frame.is_system).or(frames.last())?;
    Some(Location {
        file: frame.file.clone(),
        line: frame.line,
        function: frame.function.clone().or_else(|| old.function.clone()),
        address: old.address.clone(),
    })
}

/// The nameless frame at `address`, in the module that `neighbour` is in.
pub(super) fn frame_at(address: &Address, neighbour: &Frame) -> Frame {
    Frame { offset: address.offset, function: None, file: None, line: None, ..neighbour.clone() }
}

/// What some nameless frames stand for. With these at hand, naming a finding reads no file.
#[derive(Default)]
pub(crate) struct Names(HashMap<Spot, Vec<Frame>>);

#[derive(PartialEq, Eq, Hash)]
struct Spot {
    build_id: Option<String>,
    offset: u64,
}

impl Spot {
    fn of(frame: &Frame) -> Self {
        Self { build_id: frame.build_id.clone(), offset: frame.offset }
    }
}

/// The frame of `frames`' modules that a location stands for.
fn frame_for(location: &Location, frames: &[Frame]) -> Option<Frame> {
    let address = Address::of(location)?;
    Some(frame_at(&address, frames.iter().find(|frame| file_name(frame) == address.file_name)?))
}

impl Names {
    /// The places in a finding that lack their line: its frames, its calls and its locks.
    pub(crate) fn gaps(finding: &Finding) -> Vec<Frame> {
        let calls = || finding.target.calls.iter().chain(&finding.spoiler.calls);
        let frames = calls().flat_map(|call| &call.stack);
        let mut frames: Vec<Frame> = frames.filter(|frame| lacks_line(frame)).cloned().collect();
        let locations = calls().flat_map(|call| {
            call.locks.iter().flat_map(|lock| &lock.taken_at).chain(&call.location)
        });
        let more: Vec<Frame> = locations.filter_map(|place| frame_for(place, &frames)).collect();
        frames.extend(more);
        frames
    }

    /// Looks the frames up, with debuginfod if need be. It blocks.
    pub(super) fn look_up(gaps: impl Iterator<Item = Frame>, client: &Client) -> Self {
        let mut builds = Builds::default();
        Self(gaps.filter_map(|gap| Some((Spot::of(&gap), builds.frames(&gap, client)?))).collect())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn absorb(&mut self, more: Self) {
        self.0.extend(more.0);
    }

    /// The findings, with these names in their stacks, their locations and their advice.
    pub(crate) fn put_on<'a>(&self, findings: &'a [Finding]) -> Cow<'a, [Finding]> {
        let mut findings = Cow::Borrowed(findings);
        if !self.is_empty() {
            findings.to_mut().iter_mut().for_each(|finding| self.name(finding));
        }
        findings
    }

    fn name(&self, finding: &mut Finding) {
        let gaps = Self::gaps(finding);
        let Finding { target, spoiler, story, advice, .. } = finding;
        let mut reword = |old: &Location, new: &Location| {
            for text in [&mut *story, &mut *advice] {
                *text = replace_place(text, &old.to_string(), &new.to_string());
            }
        };
        for call in target.calls.iter_mut().chain(&mut spoiler.calls) {
            let locks = call.locks.iter_mut().flat_map(|lock| &mut lock.taken_at);
            for location in locks.chain(&mut call.location) {
                let frames = frame_for(location, &gaps).and_then(|gap| self.0.get(&Spot::of(&gap)));
                if let Some(new) = frames.and_then(|frames| relocated(location, frames)) {
                    reword(location, &new);
                    *location = new;
                }
            }
            for frame in std::mem::take(&mut call.stack) {
                let Some(frames) = self.0.get(&Spot::of(&frame)).filter(|_| lacks_line(&frame))
                else {
                    call.stack.push(frame);
                    continue;
                };
                let address = Some(format!("{}+{:#x}", file_name(&frame), frame.offset));
                let old = Location { address, function: frame.function, ..Location::default() };
                relocated(&old, frames).inspect(|new| reword(&old, new));
                call.stack.extend_from_slice(frames);
            }
        }
    }
}

/// Replaces `old`, but not where it is the start of a longer address, or part of `new` already.
fn replace_place(text: &str, old: &str, new: &str) -> String {
    if text.contains(new) && new.contains(old) {
        return text.to_owned();
    }
    let mut pieces = text.split(old);
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |done, piece| {
        let goes_on = piece.starts_with(|next: char| next.is_ascii_hexdigit());
        done + if goes_on { old } else { new } + piece
    })
}
