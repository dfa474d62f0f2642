//! The public items of `contractmon::cli`.

use super::*;

paths! {
    cli { Command, main }
}

variants! {
    cli::Command::Run { 0: _ }
    cli::Command::Attach { 0: _ }
    cli::Command::Replay { 0: _ }
    cli::Command::Serve { 0: _ }
    cli::Command::Lint { 0: _ }
    cli::Command::Packs { 0: _ }
    cli::Command::Check { 0: _ }
    cli::Command::Infer { 0: _ }
    cli::Command::Doctor { 0: _ }
}

traits! {
    cli::Command: Send, Sync;
}

functions! {
    cli::main() -> std::process::ExitCode;
}
