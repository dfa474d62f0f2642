//! `contractmon lint`.

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
};

use anyhow::Context;
use contractmon_core::text::printable;
use contractmon_elf::DebugSearch;
use contractmon_probe as probe;

use super::{
    CLEAN, FINDINGS,
    check::{ClassPathFlag, with_carried},
};
use crate::{lint, load};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    /// One object a line
    Json,
}

const AFTER_HELP: &str = "\
Example:
  contractmon lint shop.contract --binary ./shop

Exit status: 0 clean, 1 warnings, 2 error.";

/// Check contracts for mistakes, and show what their names mean in a program
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// Contract files, or names of shipped packs
    #[arg(value_name = "FILE", required = true)]
    contracts: Vec<String>,
    /// Look the names up in this program or library and in the libraries that it needs, or in this
    /// jar, war or folder of classes
    #[arg(long, value_name = "PROGRAM", conflicts_with = "pid")]
    binary: Option<PathBuf>,
    #[command(flatten)]
    classpath: ClassPathFlag,
    /// Look the names up in this running process, without probing it
    #[arg(long)]
    pid: Option<u32>,
    /// Look here for separate debug files; may be repeated
    #[arg(long, value_name = "DIR")]
    debug_dir: Vec<PathBuf>,
    /// The form of the report
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
}

pub(super) fn run(args: &Args) -> anyhow::Result<u8> {
    super::flags::check_debug_directories(&args.debug_dir)?;
    let mut contracts = load::contracts(&args.contracts, Path::new(""))?;
    let classes =
        args.binary.as_ref().map(|path| args.classpath.classes(std::slice::from_ref(path)));
    let classes = classes.transpose()?.flatten();
    if let Some(classes) = &classes {
        contracts = with_carried(&args.contracts, classes)?;
    }
    let mut report = lint::Report::of(&contracts);
    if let Some(classes) = &classes {
        report.add_classes(&contracts, classes);
    } else if let Some(binary) = &args.binary {
        let search = DebugSearch { directories: args.debug_dir.clone(), root: None };
        let (modules, missing) = lint::with_libraries(binary, &search)?;
        let not_found = |name| format!("{name} was not found; LD_LIBRARY_PATH can say where it is");
        report.notes.extend(missing.iter().map(not_found));
        report.add_program(&contracts, &modules)?;
    } else if let Some(pid) = args.pid {
        report.add_program(&contracts, &probe::modules_of(pid, &args.debug_dir)?)?;
    }
    match args.format {
        Format::Text => print(&report.text())?,
        Format::Json => print(&report.json()?)?,
    }
    Ok(if report.warnings.is_empty() { CLEAN } else { FINDINGS })
}

/// Writes to standard output, whose reader may leave early.
pub(super) fn print(text: &str) -> anyhow::Result<()> {
    let mut output = io::stdout().lock();
    match text.lines().try_for_each(|line| writeln!(output, "{}", printable(line))) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other.context("cannot write to standard output"),
    }
}
