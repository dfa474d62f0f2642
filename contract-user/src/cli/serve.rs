//! `contractmon serve`.

use std::{io::Write, path::PathBuf};

use contractmon_probe::signals::Signals;

use super::{CLEAN, live};
use crate::service::{config::Config, daemon::Daemon};

const AFTER_HELP: &str = "\
Example:
  contractmon serve --config shop.toml --check

SIGHUP reloads the configuration; a bad one leaves the old in force.
Exit status: 0 stopped by a signal or valid, 2 error.";

/// Run as a daemon: watch the configured processes, and serve metrics and findings over HTTP
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// The configuration; for NAME.toml, the files NAME.d/*.toml are read too
    #[arg(long, value_name = "FILE", default_value = "/etc/contractmon/contractmon.toml")]
    config: PathBuf,
    /// Check the configuration, try its contracts on the `exe` files, and exit; needs no privileges
    #[arg(long)]
    check: bool,
}

pub(super) fn run(args: &Args) -> anyhow::Result<u8> {
    if args.check {
        let status = Config::check(&args.config)?.describe();
        // The exit status is the answer, even if nobody reads the line.
        let _ = writeln!(std::io::stdout(), "{} is valid; {status}", args.config.display());
        return Ok(CLEAN);
    }
    let (signals, _) = Signals::take(&[libc::SIGHUP, libc::SIGINT, libc::SIGTERM])?;
    let config = Config::load(&args.config)?;
    live::raise_descriptor_limit()?;
    live::runtime()?.block_on(async {
        Daemon::start(args.config.clone(), config)?.run(&signals.listen()?).await?;
        Ok(CLEAN)
    })
}
