//! One call in words: its values, its callers and its locks.

use std::collections::BTreeSet;

use super::{
    Presentation,
    frames::{is_in, place_of},
    layout::{FAINT, Line, PLACE, PLAIN, STRONG},
};
use crate::{
    contract::short_name,
    report::CallReport,
    trace::{Frame, Location},
};

/// The user's own frames that are shown, unless the finding's function lies further out.
const MAX_OWN_FRAMES: usize = 8;
/// The frames that are shown of a stack in which none is the user's.
const MAX_SYSTEM_FRAMES: usize = 5;
const MAX_SOURCE_CHARACTERS: usize = 120;

/// `function` is the one in which the finding's calls come together.
pub(super) fn describe(call: &CallReport, function: Option<&str>, how: Presentation) -> Vec<Line> {
    let mut lines = vec![Line::new(STRONG, call.spelled())];
    match &call.location {
        Some(location) if call.stack.is_empty() => {
            lines.push(place("at", location));
            lines.extend(source(location, how));
        }
        _ => lines.extend(callers(&call.stack, function, how)),
    }
    lines.extend(call.locks.iter().map(|held| {
        let mode = if held.shared { "read " } else { "" };
        let since = held.taken_at.as_ref().map(|location| format!(" since {location}"));
        Line::new(PLAIN, format!("  holding {mode}lock {}{}", held.lock, since.unwrap_or_default()))
    }));
    if call.locks.is_empty() {
        lines.push(Line::new(PLAIN, "  no lock seen held"));
    }
    lines
}

/// Each frame of `stack`, and whether it is shown or folded away.
pub(super) fn choose_frames<'a>(
    stack: &'a [Frame],
    function: Option<&str>,
) -> Vec<(&'a Frame, bool)> {
    let has_own = stack.iter().any(|frame| !frame.is_system);
    let mut room = if has_own { MAX_OWN_FRAMES } else { MAX_SYSTEM_FRAMES };
    let meeting = stack.iter().position(|frame| is_in(frame, function));
    let choose = |(index, frame): (usize, &'a Frame)| {
        let is_shown = Some(index) == meeting || room > 0 && !(has_own && frame.is_system);
        room = room.saturating_sub(usize::from(is_shown));
        (frame, is_shown)
    };
    stack.iter().enumerate().map(choose).collect()
}

fn callers(stack: &[Frame], function: Option<&str>, how: Presentation) -> Vec<Line> {
    let (mut lines, mut is_first) = (Vec::new(), true);
    let meeting = stack.iter().find(|frame| is_in(frame, function));
    for run in choose_frames(stack, function).chunk_by(|a, b| !a.1 && !b.1) {
        let [(frame, true)] = run else {
            lines.push(folded(run));
            continue;
        };
        let location = place_of(frame);
        lines.push(place(if is_first { "at" } else { "from" }, &location));
        if is_first || meeting.is_some_and(|meeting| std::ptr::eq(meeting, *frame)) {
            lines.extend(source(&location, how));
        }
        is_first = false;
    }
    lines
}

/// Such as `(3 system frames in libc.so.6)`.
fn folded(run: &[(&Frame, bool)]) -> Line {
    let count = run.len() as u64;
    if run.iter().any(|(frame, _)| !frame.is_system) {
        return Line::new(FAINT, format!("  ({count} more {})", frames(count)));
    }
    // Code from a header is part of the user's module, so there the header says more.
    let homes = run.iter().map(|(frame, _)| match &frame.file {
        Some(file) if !frame.module.contains(".so") => file,
        _ => &frame.module,
    });
    let homes: BTreeSet<&str> = homes.filter_map(|path| path.rsplit('/').next()).collect();
    let home = match Vec::from_iter(homes)[..] {
        [home] if !home.is_empty() => format!(" in {home}"),
        _ => String::new(),
    };
    Line::new(FAINT, format!("  ({count} system {}{home})", frames(count)))
}

fn frames(count: u64) -> &'static str {
    if count == 1 { "frame" } else { "frames" }
}

fn place(preposition: &str, location: &Location) -> Line {
    let Location { file, line, function, address } = location;
    let text = match (function.as_deref().map(short_name), address) {
        (Some(name), _) if file.is_some() && line.is_some() => format!("{location} in {name}"),
        (Some(name), Some(address)) => format!("{name} ({address})"),
        _ => location.to_string(),
    };
    Line::new(PLACE, format!("  {preposition} {text}"))
}

fn source(location: &Location, how: Presentation) -> Option<Line> {
    let text = how.sources?.line(location.file.as_deref()?, location.line?)?.replace('\t', " ");
    let mut characters = text.trim().chars();
    let shown: String = characters.by_ref().take(MAX_SOURCE_CHARACTERS).collect();
    let cut = if characters.next().is_some() { " ..." } else { "" };
    (!shown.is_empty()).then(|| Line::new(PLAIN, format!("    > {shown}{cut}")))
}
