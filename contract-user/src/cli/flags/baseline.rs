//! `--baseline` of `run`, `attach` and `replay`: an earlier JSON report, whose findings are known.

use std::{
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, bail, ensure};
use contractmon_core::{report::Findings, text};
use contractmon_elf::open_regular;
use serde::{Deserialize, de::IgnoredAny};

const HOW_TO_MAKE: &str =
    "a baseline is what `run`, `attach` or `replay` writes with `--format json --output FILE`";

/// The flag, for a command to flatten into its own.
#[derive(clap::Args)]
pub(in crate::cli) struct BaselineFlag {
    /// An earlier report in JSON; its findings count as suppressed, and do not fail the run
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
}

impl BaselineFlag {
    /// The file, which nothing may overwrite.
    pub(in crate::cli) fn path(&self) -> Option<&Path> {
        self.baseline.as_deref()
    }

    /// Reads the file, if there is one, and tells `findings` which are known.
    pub(in crate::cli) fn apply_to(&self, findings: &mut Findings) -> anyhow::Result<()> {
        if let Some(path) = self.path() {
            let ids = known_ids(&read_baseline(path)?);
            findings.set_baseline(ids.with_context(|| path.display().to_string())?);
        }
        Ok(())
    }
}

/// The bytes of a baseline, for `check` too.
pub(in crate::cli) fn read_baseline(path: &Path) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    open_regular(path)
        .and_then(|mut file| file.read_to_end(&mut bytes))
        .with_context(|| format!("cannot read the baseline {}", path.display()))?;
    Ok(bytes)
}

/// What matters of one line of a report.
#[derive(Deserialize)]
struct Line {
    r#type: String,
    id: Option<String>,
    /// Only the findings of `check` have this.
    fingerprint: Option<IgnoredAny>,
    /// Only the summary of `check` has this.
    in_baseline: Option<IgnoredAny>,
}

fn known_ids(bytes: &[u8]) -> anyhow::Result<Vec<String>> {
    let text = text::decode(bytes)?;
    ensure!(!text.trim().is_empty(), "it is empty; {HOW_TO_MAKE}");
    let (mut ids, mut is_whole) = (Vec::new(), false);
    for (number, line) in (1..).zip(text.lines()) {
        // `run` reports on standard error, so a redirected report has our log among its lines.
        if line.trim().is_empty() || line.starts_with("contractmon: ") {
            continue;
        }
        let line: Line = serde_json::from_str(line).map_err(|error| {
            let error = error.to_string();
            let cause = error.split(" at line ").next().unwrap_or_default();
            anyhow!("line {number}: {cause}; {HOW_TO_MAKE}")
        })?;
        if line.fingerprint.is_some() || line.in_baseline.is_some() {
            bail!(
                "it is a report of `check`, whose findings are not those of a run; {HOW_TO_MAKE}"
            );
        }
        is_whole = line.r#type == "summary";
        if line.r#type == "violation" {
            ids.push(line.id.with_context(|| {
                format!(
                    "line {number}: the finding has no id; make the report again with this version"
                )
            })?);
        }
    }
    ensure!(is_whole, "it does not end with a summary line; {HOW_TO_MAKE}");
    Ok(ids)
}
