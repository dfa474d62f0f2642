//! `contractmon doctor`.

use std::io::{self, Write};

use contractmon_core::report::json;
use contractmon_probe::doctor::{self, Check, Health};
use rustix::thread::CapabilitySet;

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
    let mut checks = live::runtime()?.block_on(async { doctor::examine() });
    checks.extend(java_checks());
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

/// What watching a JVM needs, which is none of the above.
fn java_checks() -> [Check; 2] {
    let check = |name, outcome: Result<String, String>, remedy| match outcome {
        Ok(detail) => Check { name, health: Health::Ok, detail, remedy: "" },
        Err(detail) => Check { name, health: Health::Limited, detail, remedy },
    };
    let asm = contractmon_jvm::find_asm()
        .map(|jars| format!("ASM is at {}; a JVM needs no eBPF", jars[0].display()));
    let needed = CapabilitySet::SETUID | CapabilitySet::SETGID | CapabilitySet::SYS_PTRACE;
    let users =
        match rustix::thread::capabilities(None).is_ok_and(|own| own.effective.contains(needed)) {
            true => Ok("any user's JVM can be attached to".to_owned()),
            false => Err("only this user's JVMs can be attached to".to_owned()),
        };
    [
        check("Java agent", asm, "install libasm-java"),
        check(
            "Java users",
            users,
            "run as root, or with CAP_SETUID, CAP_SETGID and CAP_SYS_PTRACE; the service has java.conf for that",
        ),
    ]
}
