//! `contractmon lint`.

use std::{
    io::{self, Write},
    path::Path,
};

use anyhow::Context;

use super::{CLEAN, FINDINGS, flags::Format};
use crate::{lint, load, text::printable};

/// Check contracts for mistakes, and show what their names mean in a program
#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 clean, 1 warnings, 2 error.")]
pub struct Args {
    /// Contract files, or names of shipped packs
    #[arg(value_name = "FILE", required = true)]
    contracts: Vec<String>,
    /// The form of the report
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
}

pub(super) fn run(args: &Args) -> anyhow::Result<u8> {
    let contracts = load::contracts(&args.contracts, Path::new(""))?;
    let report = lint::Report::of(&contracts);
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
