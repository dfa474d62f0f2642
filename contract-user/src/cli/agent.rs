//! `contractmon agent`.

use std::path::PathBuf;

use anyhow::Context;

use super::CLEAN;

const AFTER_HELP: &str = "\
Example:
  contractmon agent /opt/shop/contractmon-agent.jar

Start the JVM with `-javaagent:` and that file. The agent does nothing until `attach` or `serve`
comes. The jar works with later releases too.";

/// Write the Java agent's jar, for a JVM that forbids attaching
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// Where to write it
    #[arg(default_value = "contractmon-agent.jar")]
    file: PathBuf,
}

pub(super) fn run(args: &Args) -> anyhow::Result<u8> {
    let shown = args.file.display();
    // A running JVM may have the old file open, so it is never written over.
    match std::fs::read(&args.file) {
        Ok(old) if old == contractmon_jvm::AGENT_JAR => {}
        Ok(_) => anyhow::bail!("{shown} is there already; remove it, or give another name"),
        Err(_) => std::fs::write(&args.file, contractmon_jvm::AGENT_JAR)
            .with_context(|| format!("cannot write {shown}"))?,
    }
    Ok(CLEAN)
}
