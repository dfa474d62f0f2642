//! One JSON object a line: each finding, then the summary.

use std::io::{self, Write};

use serde::Serialize;

use super::{Finding, Summary};
use crate::text::is_unprintable;

#[derive(Serialize)]
struct Typed<'a, T> {
    r#type: &'a str,
    #[serde(flatten)]
    fields: &'a T,
}

/// Writes a whole report.
pub fn write(output: &mut dyn Write, findings: &[Finding], summary: &Summary) -> io::Result<()> {
    for finding in findings {
        write_line(output, "violation", finding)?;
    }
    write_line(output, "summary", summary)
}

/// JSON allows some control characters as they are, but these lines end up in terminals too.
pub fn write_line(output: &mut dyn Write, r#type: &str, fields: &impl Serialize) -> io::Result<()> {
    let mut line = String::new();
    for character in serde_json::to_string(&Typed { r#type, fields })?.chars() {
        if is_unprintable(character) {
            line += &format!("\\u{:04x}", u32::from(character));
        } else {
            line.push(character);
        }
    }
    writeln!(output, "{line}")
}
