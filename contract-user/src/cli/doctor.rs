//! `contractmon doctor`.

use std::io::{self, Write};

use contractmon_core::report::json;
use contractmon_probe::doctor::{self, Health};

use super::{CLEAN, FINDINGS, flags::Format, live};

const AFTER_HELP: &str = "\
Example:
  contractmon doctor --format json

Exit status: 0 if processes can be watched, 1 if not.";

/// Say what this host can do, and how to mend what it cannot
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// The form of the report
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
}

pub(super) fn run(args: &Args) -> anyhow::Result<u8> {
    let checks = live::runtime()?.block_on(async { doctor::examine() });
    let mut output = io::stdout();
    for check in &checks {
        if args.format == Format::Json {
            json::write_line(&mut output, "check", check)?;
            continue;
        }
        writeln!(
            output,
            "{:8}{}: {}",
            format!("{:?}", check.health).to_lowercase(),
            check.name,
            check.detail
        )?;
        if !check.remedy.is_empty() {
            writeln!(output, "{:8}fix: {}", "", check.remedy)?;
        }
    }
    Ok(if checks.iter().any(|check| check.health == Health::Missing) { FINDINGS } else { CLEAN })
}
