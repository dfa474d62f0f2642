//! The report for people: each finding as two threads side by side, then the summary.

mod calls;
pub(super) mod frames;
mod layout;
mod summary;

use std::{
    collections::BTreeMap,
    io::{self, Write},
};

use anstyle::Style;

use self::layout::{BAD, DOUBTFUL, FAINT, GOOD, Line, PLAIN, STRONG};
use super::{ContractSummary, Finding, Overlap, Side, Summary};
use crate::{contract::short_name, detect::Evidence, text::printable, trace::Frame};

const MAX_CLAUSE_BYTES: usize = 300;

/// Where a report gets the source lines that it quotes.
pub trait Sources {
    /// The text of a line, counting from 1, if the file is at hand and may be shown. `path` comes
    /// from the watched program's files or from a trace, so it is not to be trusted.
    fn line(&self, path: &str, line: u32) -> Option<String>;
}

/// How a report looks. The default has no colour, and quotes no source.
#[derive(Clone, Copy, Default)]
pub struct Presentation<'a> {
    has_colour: bool,
    sources: Option<&'a dyn Sources>,
}

impl<'a> Presentation<'a> {
    /// With or without a terminal's colours.
    pub fn coloured(self, has_colour: bool) -> Self {
        Self { has_colour, ..self }
    }

    /// With the source line under each call.
    pub fn quoting(self, sources: &'a dyn Sources) -> Self {
        Self { sources: Some(sources), ..self }
    }

    /// Escapes `text` too.
    fn paint(self, style: Style, text: impl AsRef<str>) -> String {
        Line::new(style, text).painted(self.has_colour)
    }
}

/// Writes a whole report, for people to read, with no colour and no source lines.
pub fn write(output: &mut dyn Write, findings: &[Finding], summary: &Summary) -> io::Result<()> {
    write_with(output, findings, summary, Presentation::default())
}

/// As [`write()`], in the way that `how` says.
pub fn write_with(
    output: &mut dyn Write,
    findings: &[Finding],
    summary: &Summary,
    how: Presentation,
) -> io::Result<()> {
    for finding in findings {
        write_finding(output, finding, how)?;
    }
    write_reasons(output, &summary.contracts, how)?;
    write_missing_symbols(output, findings, how)?;
    summary::write(output, summary, how)
}

/// Such as `lookup (observed, 3 times)`.
pub fn headline(finding: &Finding) -> String {
    let times = match (finding.count, finding.observed) {
        (1, _) => "once".to_owned(),
        (count, observed) if observed == 0 || observed == count => format!("{count} times"),
        (count, observed) => format!("{observed} of {count} times; predicted otherwise"),
    };
    format!("{} ({}, {times})", printable(&finding.contract), finding.evidence.as_str())
}

fn write_finding(output: &mut dyn Write, finding: &Finding, how: Presentation) -> io::Result<()> {
    let style = if finding.evidence == Evidence::Observed { BAD } else { DOUBTFUL };
    writeln!(output, "{}", how.paint(style, format!("violation of {}", headline(finding))))?;
    // A pack's clause for Java lists each class in full, which would fill the screen.
    let is_long =
        finding.clause.len() > MAX_CLAUSE_BYTES && finding.defined_at.starts_with("java.contract:");
    let clause = match is_long {
        true => {
            format!("{} {}, which `contractmon packs java` shows", finding.kind, finding.contract)
        }
        false => finding.clause.clone(),
    };
    writeln!(output, "  {}: {}", printable(&finding.defined_at), printable(&clause))?;
    let values: Vec<String> =
        finding.values.iter().map(|(name, value)| format!("{name} = {value}")).collect();
    let with =
        if values.is_empty() { String::new() } else { format!(", with {}", values.join(", ")) };
    writeln!(output, "  {}{}.", printable(&finding.story), printable(&with))?;
    let function = finding.function.as_deref();
    if let Some(function) = function {
        writeln!(output, "  in: {}", how.paint(STRONG, short_name(function)))?;
    }
    if !finding.also.is_empty() {
        writeln!(output, "  also violates: {}", printable(&finding.also.join(", ")))?;
    }
    writeln!(output)?;

    match finding.kind {
        "contract" | "serial" => {
            write_columns(output, finding.kind, [&finding.target, &finding.spoiler], function, how)?
        }
        kind => {
            let role = if kind == "invariant" { "last call on the object" } else { "caller" };
            writeln!(output, "  {}", heading(role, &finding.target).painted(how.has_colour))?;
            for call in &finding.target.calls {
                for line in calls::describe(call, function, how) {
                    writeln!(output, "  {}", line.painted(how.has_colour))?;
                }
            }
        }
    }
    writeln!(output, "\n  {} {}", how.paint(GOOD, "fix:"), printable(&finding.advice))?;
    writeln!(output, "  {} {}", how.paint(FAINT, "to dismiss:"), printable(&finding.suppress))?;
    writeln!(output, "  {} {}\n", how.paint(FAINT, "id:"), printable(&finding.id))
}

fn write_columns(
    output: &mut dyn Write,
    kind: &str,
    sides: [&Side; 2],
    function: Option<&str>,
    how: Presentation,
) -> io::Result<()> {
    let roles = if kind == "serial" { ["one call", "the other"] } else { ["target", "spoiler"] };
    let headings = [heading(roles[0], sides[0]), heading(roles[1], sides[1])];
    let rows = timeline(sides, function, how);
    let widths = [0, 1].map(|column| {
        rows.iter().chain([&headings]).map(|row| row[column].width()).max().unwrap_or(0)
    });
    let rule = [widths[0], widths[1].min(layout::USUAL_WIDTH)]
        .map(|width| Line::new(FAINT, "-".repeat(width)));
    let bar = how.paint(FAINT, "|");
    for row in [&headings, &rule].into_iter().chain(&rows) {
        let [left, right] = row.each_ref().map(|cell| cell.painted(how.has_colour));
        let padding = row[0].padding(widths[0]);
        writeln!(output, "{}", format!("  {left}{padding} {bar} {right}").trim_end())?;
    }
    Ok(())
}

fn heading(role: &str, side: &Side) -> Line {
    let name = side.thread.as_ref().map(|name| format!(" \"{name}\"")).unwrap_or_default();
    Line::new(PLAIN, format!("{role}: thread {}{name}", side.tid))
}

/// Rows in the order of the trace. A call that overlaps the other thread's gets a row for its end.
fn timeline(sides: [&Side; 2], function: Option<&str>, how: Presentation) -> Vec<[Line; 2]> {
    let mut steps = Vec::new();
    for (column, side) in sides.into_iter().enumerate() {
        for call in &side.calls {
            steps.push((call.entered, column, calls::describe(call, function, how)));
            let mut other_steps =
                sides[1 - column].calls.iter().flat_map(|other| [other.entered, other.exited]);
            if other_steps.any(|place| (call.entered..call.exited).contains(&place)) {
                let end = Line::new(FAINT, format!("... {} returns", short_name(&call.function)));
                steps.push((call.exited, column, vec![end]));
            }
        }
    }
    steps.sort_by_key(|(place, ..)| *place);
    let mut rows = Vec::new();
    for (_, column, lines) in steps {
        // The right column has nothing to push aside, so only the left is wrapped.
        if column == 0 {
            rows.extend(lines.iter().flat_map(Line::wrapped).map(|line| [line, Line::default()]));
        } else {
            rows.extend(lines.into_iter().map(|line| [Line::default(), line]));
        }
    }
    rows
}

/// Says why clauses are inconclusive. Those with the same reason share its lines.
fn write_reasons(
    output: &mut dyn Write,
    contracts: &[ContractSummary],
    how: Presentation,
) -> io::Result<()> {
    let mut reasons: Vec<(&str, Vec<&str>)> = Vec::new();
    for contract in contracts {
        let Some(reason) = &contract.reason else { continue };
        match reasons.iter_mut().find(|(known, _)| known == reason) {
            Some((_, names)) => names.push(&contract.name),
            None => reasons.push((reason, vec![&contract.name])),
        }
    }
    for (reason, names) in reasons {
        writeln!(output, "{}", how.paint(DOUBTFUL, format!("inconclusive: {}", names.join(", "))))?;
        writeln!(output, "  {}.\n", printable(reason.trim_end_matches('.')))?;
        for contract in contracts.iter().filter(|contract| names.contains(&&*contract.name)) {
            if let Some(Overlap { target, spoiler, .. }) = &contract.overlap {
                write_columns(output, contract.kind, [target, spoiler], None, how)?;
                writeln!(output)?;
            }
        }
    }
    Ok(())
}

/// Names, once each, the files of which a frame was shown with no source line.
fn write_missing_symbols(
    output: &mut dyn Write,
    findings: &[Finding],
    how: Presentation,
) -> io::Result<()> {
    let mut files: BTreeMap<(&str, Option<&str>), bool> = BTreeMap::new();
    for finding in findings {
        for call in finding.target.calls.iter().chain(&finding.spoiler.calls) {
            for (frame, is_shown) in calls::choose_frames(&call.stack, finding.function.as_deref())
            {
                let Frame { module, build_id, function, line, .. } = frame;
                if is_shown && line.is_none() && !module.is_empty() {
                    *files.entry((module, build_id.as_deref())).or_default() |= function.is_none();
                }
            }
        }
    }
    for (&(module, build_id), &lacks_names) in &files {
        let lack =
            how.paint(DOUBTFUL, if lacks_names { "no symbols:" } else { "no line numbers:" });
        let id = build_id.map_or("it has no build id".to_owned(), |id| format!("build id {id}"));
        writeln!(output, "{lack} {} ({})", printable(module), printable(&id))?;
    }
    if files.keys().any(|(_, build_id)| build_id.is_some()) {
        writeln!(
            output,
            "  Install the debug package (-dbgsym or -debuginfo), give --debug-dir the directory of the\n  \
             debug file, or set DEBUGINFOD_URLS. `replay --debug-dir` puts names on a recording too."
        )?;
    }
    if !files.is_empty() {
        writeln!(output, "  Build a program of your own with -g and -Wl,--build-id.\n")?;
    }
    Ok(())
}
