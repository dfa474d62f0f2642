//! `contractmon replay`.

mod input;

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};
use contractmon_core::{
    analysis::Analysis,
    contract::demangle,
    text::printable,
    trace::{Event, Reader},
};

use self::input::Input;
use super::{
    CLEAN, FINDINGS,
    flags::{BaselineFlag, ContractFlags, DetectorFlags, ReportFlags, StrictFlag, source_paths},
};

const AFTER_HELP: &str = "\
Example:
  contractmon replay -c shop.contract shop.jsonl

Exit status: 0 clean, 1 findings, 2 error.";

/// Check a recorded trace; needs no privileges
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    #[command(flatten)]
    contracts: ContractFlags,
    #[command(flatten)]
    detector: DetectorFlags,
    #[command(flatten)]
    report: ReportFlags,
    #[command(flatten)]
    strict: StrictFlag,
    #[command(flatten)]
    baseline: BaselineFlag,
    /// Name the code of a stripped program from the debug files or unstripped copies here; may be repeated
    #[arg(long, value_name = "DIR")]
    debug_dir: Vec<PathBuf>,
    /// The trace, which may be packed with gzip or zstd, or `-` for standard input
    trace: PathBuf,
}

pub(super) fn run(args: &Args) -> anyhow::Result<u8> {
    let contracts = args.contracts.load()?;
    super::flags::check_debug_directories(&args.debug_dir)?;
    let (name, input): (String, Box<dyn Read>) = if args.trace.as_os_str() == "-" {
        ("standard input".to_owned(), Box::new(io::stdin()))
    } else {
        let name = args.trace.display().to_string();
        let file = File::open(&args.trace).with_context(|| format!("cannot read {name}"))?;
        (name, Box::new(file))
    };
    let mut inputs = source_paths(&contracts);
    inputs.push(if args.trace.as_os_str() == "-" { Path::new("/dev/stdin") } else { &args.trace });
    inputs.extend(args.baseline.path());
    let mut analysis = Analysis::new(contracts.clone(), args.detector.options());
    args.baseline.apply_to(&mut analysis.findings)?;
    let report = args.report.open(io::stdout(), &inputs)?;

    let mut input = Input::new(input).with_context(|| format!("cannot read {name}"))?;
    let mut reader = Reader::default();
    let mut renamer = crate::symbols::Renamer::new(&args.debug_dir);
    let mut stranger = None;
    let outcome = reader.read(&mut input.text, &mut |event| {
        if let Event::Callee(_, function) = &event
            && args.contracts.contracts.is_empty()
            && contracts.functions_matching(&demangle(function)).is_empty()
        {
            stranger.get_or_insert_with(|| printable(function).into_owned());
        }
        renamer.pass(event, &mut |event| analysis.apply_bounded(event))
    });
    renamer.finish();
    for warning in &reader.warnings {
        log::warn!("{name}: {warning}");
    }
    if let Err(error) = outcome {
        let fault = (!error.is_from_input()).then(|| input.later_fault()).flatten();
        let cause = fault.map_or_else(String::new, |fault| format!("; {fault}"));
        bail!("{name}: {error}{cause}");
    }
    // The packs would say nothing of what the recording was made for, and that would look clean.
    if let Some(function) = stranger {
        bail!("{name} has calls of `{function}`, which no pack names; give its contracts with -c");
    }
    analysis.finish();
    let summary = analysis.summary();
    report.write(analysis.findings.all(), &summary)?;
    if !analysis.findings.all().is_empty() {
        return Ok(FINDINGS);
    }
    args.strict.enforce(&summary).map(|()| CLEAN)
}
