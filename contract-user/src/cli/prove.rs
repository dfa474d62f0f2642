//! `contractmon prove`.

use std::{
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, ensure};
use contractmon_check::report::baseline::Baseline;
use contractmon_classfile::{Class, Loader};
use contractmon_prove::{
    Options,
    report::{self, Outcome, Summary, sarif, text},
};

use super::{CLEAN, FINDINGS, flags, output::OutputFile};
use crate::load;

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
  contractmon prove -c buffer.contract build/classes
  contractmon prove --class 'com.shop.*' shop.jar

Exit status: 0 all proved, 1 something refuted or not proved, 2 error or --strict not met.";

/// Prove that Java classes keep their lock discipline and their invariants
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// A contract file with `class` blocks; may be repeated [default: @GuardedBy and proposed footprints]
    #[arg(short, long = "contract", alias = "contracts", value_name = "FILE")]
    contracts: Vec<String>,
    /// A class to prove though it has no block; takes globs, and may be repeated
    #[arg(long = "class", value_name = "NAME")]
    class_names: Vec<String>,
    /// Take it on trust that no int or long overflows; the report says so
    #[arg(long)]
    assume_no_overflow: bool,
    /// The solver's time limit for each obligation, such as 500ms or 30s
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = time_limit)]
    timeout: Duration,
    /// The Z3 program
    #[arg(long, value_name = "PROGRAM", default_value = "z3")]
    solver: PathBuf,
    /// An earlier report in JSON; its findings are left out and do not fail the proof
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// Fail with status 2 if a class is neither proved nor refuted
    #[arg(long)]
    strict: bool,
    /// The form of the report
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
    /// Write to this file
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Jars, wars, class files or folders of classes
    #[arg(required = true)]
    classes: Vec<PathBuf>,
}

/// A bare number is in seconds.
fn time_limit(text: &str) -> anyhow::Result<Duration> {
    let limit =
        text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text))?;
    ensure!(limit >= Duration::from_millis(1), "it must be at least 1ms");
    Ok(limit)
}

pub(super) fn run(args: &Args) -> anyhow::Result<u8> {
    let contracts =
        (!args.contracts.is_empty()).then(|| load::contracts(&args.contracts, Path::new("")));
    let contracts = contracts.transpose()?;
    let baseline = args.baseline.as_deref().map(read_baseline).transpose()?;
    let options = Options {
        solver: args.solver.clone(),
        timeout: args.timeout,
        assume_no_overflow: args.assume_no_overflow,
        classes: args.class_names.clone(),
    };
    let blocks = contracts.as_ref().map_or(&[][..], |contracts| &contracts.classes);
    let (mut findings, mut summary) =
        contractmon_prove::prove(&read_classes(&args.classes)?, blocks, &options, &mut progress())?;
    let paths: Vec<String> = args.classes.iter().map(|path| path.display().to_string()).collect();
    summary.binary = paths.join(" ");
    if contracts.is_some() && blocks.is_empty() {
        summary
            .notes
            .push("the contracts have no `class` block, so no invariant was proved".to_owned());
    }
    summary.add_notes();
    if let Some(mut baseline) = baseline {
        findings.retain(|finding| !baseline.take(&finding.fingerprint));
        (summary.in_baseline, summary.findings) =
            (summary.findings - findings.len(), findings.len());
    }

    let mut inputs = contracts.as_ref().map(flags::source_paths).unwrap_or_default();
    inputs.extend(args.classes.iter().chain(&args.baseline).map(PathBuf::as_path));
    let mut output: BufWriter<Box<dyn Write>> = BufWriter::new(match args.output.as_deref() {
        Some(path) if path != "-" => Box::new(OutputFile::open(path, &inputs)?),
        _ => Box::new(io::stdout()),
    });
    let write = match args.format {
        Format::Text => text::write,
        Format::Json => report::write_json,
        Format::Sarif => sarif::write,
    };
    match write(&mut output, &findings, &summary).and_then(|()| output.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
        other => other.context("cannot write the output")?,
    }
    if args.strict {
        require_answers(&summary)?;
    }
    Ok(if findings.is_empty() { CLEAN } else { FINDINGS })
}

/// Says on standard error, now and then, which class a long run has come to.
fn progress() -> impl FnMut(usize, usize, &str) + Send {
    let mut last = Instant::now();
    move |number, count, class| {
        if last.elapsed() >= Duration::from_secs(2) {
            last = Instant::now();
            // A closed standard error is no reason to stop.
            let _ =
                writeln!(io::stderr(), "proving {} ({number} of {count})", class.escape_debug());
        }
    }
}

fn read_classes(paths: &[PathBuf]) -> anyhow::Result<Vec<Class>> {
    let (mut loader, mut classes) = (Loader::default(), Vec::new());
    for path in paths {
        classes.extend(loader.load(path)?.into_iter().map(|loaded| loaded.class));
        ensure!(!classes.is_empty(), "{} holds no classes", path.display());
    }
    Ok(classes)
}

fn require_answers(summary: &Summary) -> anyhow::Result<()> {
    let open = summary.contracts.iter().filter(|class| class.result == Outcome::NotProved);
    let open: Vec<String> = open.map(|class| format!("{} is inconclusive", class.name)).collect();
    ensure!(open.is_empty(), "--strict: {}", open.join(", "));
    Ok(())
}

fn read_baseline(path: &Path) -> anyhow::Result<Baseline> {
    Baseline::parse(&flags::read_baseline(path)?)
        .map_err(|error| anyhow!("{}: {error}", path.display()))
}
