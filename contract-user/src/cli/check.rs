//! `contractmon check`.

use std::{
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow};
use contractmon_check as check;
use contractmon_check::{
    Options, Scope,
    report::{self, Summary, baseline::Baseline, sarif, text},
};
use contractmon_core::{contract::Contracts, report::Verdict};
use contractmon_elf::{Binary, DebugSearch};

use super::{
    CLEAN, FINDINGS,
    flags::{self, ContractFlags},
    output::OutputFile,
};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    /// One object a line: each finding, then a summary
    Json,
    /// SARIF 2.1.0, for code-scanning services
    Sarif,
}

const AFTER_HELP: &str = "\
Example:
  contractmon check -c shop.contract --format sarif -o shop.sarif ./shop

Exit status: 0 no findings, 1 findings, 2 error or --strict not met.";

/// Check a binary on all of its paths, without running it
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    #[command(flatten)]
    contracts: ContractFlags,
    /// How far a sequence is followed [default: program, or unit where there is no main]
    #[arg(long, value_enum)]
    scope: Option<Scope>,
    /// A function that threads run, though the file does not start them; may be repeated
    #[arg(long = "entry", value_name = "FUNCTION")]
    entries: Vec<String>,
    /// An earlier report in JSON; its findings are left out and do not fail the check
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// Fail with status 2 if a clause of your own files is inconclusive or not_run
    #[arg(long)]
    strict: bool,
    /// Also show the findings that are probably harmless or false
    #[arg(long)]
    all: bool,
    /// The form of the report
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
    #[command(flatten)]
    files: FileFlags,
}

/// The file that `check` and `infer` read, and the one that they write.
#[derive(clap::Args)]
pub(super) struct FileFlags {
    /// Write to this file
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Look here too for separate debug files; may be repeated
    #[arg(long = "debug-dir", value_name = "DIRECTORY")]
    debug_directories: Vec<PathBuf>,
    /// An x86-64 program or shared library
    elf: PathBuf,
}

impl FileFlags {
    pub(super) fn binary(&self) -> anyhow::Result<Binary> {
        flags::check_debug_directories(&self.debug_directories)?;
        let search = DebugSearch { directories: self.debug_directories.clone(), root: None };
        Ok(crate::symbols::open(&self.elf, &search)?)
    }

    /// Writes to `--output` or standard output. The file is opened only now, so that a failed run
    /// leaves an earlier report as it was.
    pub(super) fn write(
        &self,
        inputs: &[&Path],
        write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> anyhow::Result<()> {
        let mut output: BufWriter<Box<dyn Write>> = match self.output.as_deref() {
            Some(path) if path != "-" => {
                BufWriter::new(Box::new(OutputFile::open(path, &[inputs, &[&self.elf]].concat())?))
            }
            _ => BufWriter::new(Box::new(io::stdout())),
        };
        match write(&mut output).and_then(|()| output.flush()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            other => other.context("cannot write the output"),
        }
    }
}

pub(super) fn run(args: &Args) -> anyhow::Result<u8> {
    let contracts = args.contracts.compile()?;
    let baseline = args.baseline.as_deref().map(read_baseline).transpose()?;
    let binary = args.files.binary()?;
    super::misreadings::warn(&contracts, &[&binary]);
    let options = Options { scope: args.scope, entries: args.entries.clone() };
    let (mut findings, mut summary) = check::check(&binary, &contracts, &options)?;
    if !args.all {
        report::hide_unlikely(&mut findings, &mut summary);
    }
    if let Some(baseline) = baseline {
        baseline.subtract(&mut findings, &mut summary);
    }
    let mut inputs = flags::source_paths(&contracts);
    inputs.extend(args.baseline.as_deref());
    let write = match args.format {
        Format::Text => text::write,
        Format::Json => report::write_json,
        Format::Sarif => sarif::write,
    };
    args.files.write(&inputs, |output| write(output, &findings, &summary))?;
    if args.strict {
        require_answers(&contracts, &summary)?;
    }
    Ok(if findings.is_empty() { CLEAN } else { FINDINGS })
}

/// Fails if one of the user's own clauses is neither clean, violated nor switched off.
fn require_answers(contracts: &Contracts, summary: &Summary) -> anyhow::Result<()> {
    let is_own = |name: &str| {
        contracts.clauses.iter().any(|clause| clause.name == name && !clause.place.source.is_pack)
    };
    let unanswered: Vec<String> = (summary.contracts.iter())
        .filter(|clause| matches!(clause.verdict, Verdict::Inconclusive | Verdict::NotRun))
        .filter(|clause| is_own(&clause.name) && !clause.is_suppressed)
        .map(|clause| format!("{} is {}", clause.name, clause.verdict.as_str()))
        .collect();
    anyhow::ensure!(unanswered.is_empty(), "--strict: {}", unanswered.join(", "));
    Ok(())
}

fn read_baseline(path: &Path) -> anyhow::Result<Baseline> {
    Baseline::parse(&flags::read_baseline(path)?)
        .map_err(|error| anyhow!("{}: {error}", path.display()))
}
