//! The flags that several subcommands share.

mod baseline;
mod terminal;

use std::{
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::Context;
use contractmon_core::{
    contract::Contracts,
    detect::{self, Evidence},
    report::{self, Finding, Summary, Verdict, text::Presentation},
};

pub(super) use self::baseline::{BaselineFlag, read_baseline};
use self::terminal::SourceFiles;
pub(super) use self::terminal::Stream;
use super::output::OutputFile;

use crate::load;

#[derive(clap::Args)]
pub(super) struct ContractFlags {
    /// A contract file, or the name of a shipped pack; may be repeated [default: auto, every pack that fits]
    #[arg(short, long = "contract", alias = "contracts", value_name = "FILE")]
    pub(super) contracts: Vec<String>,
}

impl ContractFlags {
    /// For a command that has no program to look at.
    pub(super) fn load(&self) -> anyhow::Result<Arc<Contracts>> {
        let contracts = self.compile()?;
        super::misreadings::warn(&contracts, &[]);
        Ok(Arc::new(contracts))
    }

    /// The caller must warn of their misreadings.
    pub(super) fn compile(&self) -> anyhow::Result<Contracts> {
        Ok(match &self.contracts[..] {
            [] => load::automatic(),
            names => load::contracts(names, Path::new("")),
        }?)
    }
}

/// Every file that `contracts` came from, the included ones too.
pub(super) fn source_paths(contracts: &Contracts) -> Vec<&Path> {
    contracts.files.iter().map(Path::new).collect()
}

/// Fails on a `--debug-dir` that is not a directory, which would otherwise be ignored in silence.
pub(super) fn check_debug_directories(directories: &[PathBuf]) -> anyhow::Result<()> {
    match directories.iter().find(|directory| !directory.is_dir()) {
        Some(missing) => anyhow::bail!("--debug-dir {} is not a directory", missing.display()),
        None => Ok(()),
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum EvidenceFlag {
    /// Only spoilers that really ran inside a target; needs no lock probes
    Observed,
    /// Also those that nothing would have stopped
    Predicted,
}

#[derive(clap::Args)]
pub(super) struct DetectorFlags {
    /// The weakest evidence to report [default: predicted, or observed where locks are invisible]
    #[arg(long, value_enum)]
    evidence: Option<EvidenceFlag>,
    /// Memory for the detector's tables, for each process
    #[arg(long, value_name = "MIB", default_value_t = 8, value_parser = clap::value_parser!(u32).range(1..=65_536))]
    state_mib: u32,
}

impl DetectorFlags {
    /// `None` if the user left the choice to contractmon.
    pub(super) fn evidence(&self) -> Option<Evidence> {
        self.evidence.map(|flag| match flag {
            EvidenceFlag::Observed => Evidence::Observed,
            EvidenceFlag::Predicted => Evidence::Predicted,
        })
    }

    pub(super) fn options(&self) -> detect::Options {
        let predict = self.evidence() != Some(Evidence::Observed);
        detect::Options {
            predict,
            state_bytes: (self.state_mib as usize) << 20,
            ..detect::Options::default()
        }
    }
}

#[derive(Clone, Copy, clap::Args)]
pub(super) struct StrictFlag {
    /// Fail as on an error unless every clause of your own files is clean or violated
    #[arg(long)]
    strict: bool,
}

impl StrictFlag {
    /// Under `--strict`, fails if a clause is not clean. Call it only for a run with no findings.
    /// Packs are exempt, as are clauses that only describe the program or are switched off.
    pub(super) fn enforce(self, summary: &Summary) -> anyhow::Result<()> {
        let own = summary.contracts.iter().filter(|clause| {
            self.strict
                && clause.pack.is_none()
                && !clause.only_describes()
                && !clause.is_suppressed
        });
        let unchecked: Vec<String> = own
            .filter(|clause| clause.verdict != Verdict::Clean)
            .map(|clause| format!("`{}` is {}", clause.name, clause.verdict.as_str()))
            .collect();
        anyhow::ensure!(unchecked.is_empty(), "--strict: {}", unchecked.join(", "));
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(super) enum Format {
    Text,
    /// One object a line: each finding, then a summary
    Json,
    /// SARIF 2.1.0, for code scanning
    Sarif,
}

#[derive(clap::Args)]
pub(super) struct ReportFlags {
    /// The form of the report
    #[arg(long, value_enum, default_value = "text")]
    pub(super) format: Format,
    /// Write the report to this file
    #[arg(short, long, value_name = "FILE")]
    pub(super) output: Option<PathBuf>,
}

/// Where a report goes, and in which form.
pub(super) struct ReportWriter {
    format: Format,
    output: Box<dyn Write>,
    has_colour: bool,
}

impl ReportFlags {
    /// Opens `--output`, which must not be one of `inputs`, or else takes `default`.
    pub(super) fn open(
        &self,
        default: impl Stream + 'static,
        inputs: &[&Path],
    ) -> anyhow::Result<ReportWriter> {
        let has_colour = match self.output.as_deref() {
            Some(path) => path == "-" && io::stdout().wants_colour(),
            None => default.wants_colour(),
        };
        let output: Box<dyn Write> = match self.output.as_deref() {
            Some(path) if path == "-" => Box::new(io::stdout()),
            Some(path) => Box::new(OutputFile::open(path, inputs)?),
            None => Box::new(default),
        };
        Ok(ReportWriter { format: self.format, output, has_colour })
    }
}

impl ReportWriter {
    /// Writes the whole report. A reader that leaves early, as `head` does, is no error.
    pub(super) fn write(self, findings: &[Finding], summary: &Summary) -> anyhow::Result<()> {
        let mut output = BufWriter::new(self.output);
        let written = match self.format {
            Format::Text => {
                let sources = SourceFiles::new();
                let how = Presentation::default().coloured(self.has_colour).quoting(&sources);
                report::text::write_with(&mut output, findings, summary, how)
            }
            Format::Sarif => report::sarif::write(&mut output, findings, summary),
            Format::Json => report::json::write(&mut output, findings, summary),
        };
        match written.and_then(|()| output.flush()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            other => other.context("cannot write the report"),
        }
    }
}
