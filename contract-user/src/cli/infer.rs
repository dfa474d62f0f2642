//! `contractmon infer`.

use std::path::Path;

use contractmon_check as check;
use contractmon_check::report::proposals;
use contractmon_core::contract::Rule;

use super::{CLEAN, check::FileFlags, flags::source_paths};
use crate::load;

const AFTER_HELP: &str = "\
Example:
  contractmon infer ./shop -o shop.contract

Exit status: 0, or 2 on an error.";

/// Propose contracts, from the sequences that a program already keeps under a lock
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// A contract file or shipped pack whose `lock` clauses describe the program's own locks
    /// [default: the packs that describe locks]
    #[arg(short, long = "contract", value_name = "FILE")]
    contracts: Vec<String>,
    #[command(flatten)]
    files: FileFlags,
}

pub(super) fn run(args: &Args) -> anyhow::Result<u8> {
    let names = if args.contracts.is_empty() { packs_with_locks() } else { args.contracts.clone() };
    let contracts = load::contracts(&names, Path::new(""))?;
    let (found, program) = if let Some(classes) = args.files.classes()? {
        super::misreadings::warn(&contracts, &[]);
        let name = classes.path().trim_end_matches('/').rsplit('/').next().unwrap_or_default();
        (classes.infer(&contracts)?, name.to_owned())
    } else {
        let binary = args.files.binary()?;
        super::misreadings::warn(&contracts, &[&binary]);
        (check::infer(&binary, &contracts.native_only())?, binary.file_name().to_owned())
    };
    // A contract file with no clause is an error to every other command, so none is written.
    if found.is_empty() {
        log::info!(
            "nothing to propose: no pair of dependent calls that changes an object is kept under a lock"
        );
        return Ok(CLEAN);
    }
    args.files.write(&source_paths(&contracts), |output| {
        let written = proposals::write(output, &program, &found)?;
        if written < found.len() {
            log::warn!(
                "a contract file holds only the best {written} of {} proposals",
                found.len()
            );
        }
        Ok(())
    })?;
    Ok(CLEAN)
}

fn packs_with_locks() -> Vec<String> {
    let has_locks = |name: &String| {
        load::contracts(std::slice::from_ref(name), Path::new("")).is_ok_and(|pack| {
            pack.clauses.iter().any(|clause| matches!(clause.rule, Rule::Lock { .. }))
        })
    };
    load::PACKS.iter().map(|(name, _)| (*name).to_owned()).filter(has_locks).collect()
}
