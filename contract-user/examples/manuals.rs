//! Writes the man pages and shell completions below a directory that stands for `/usr/share`.

use std::{fs, path::PathBuf};

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;
use contractmon::cli::Command;

fn main() -> anyhow::Result<()> {
    let share = PathBuf::from(std::env::args_os().nth(1).context("usage: manuals DIRECTORY")?);
    let pages = share.join("man/man1");
    fs::create_dir_all(&pages)?;
    clap_mangen::generate_to(Command::command(), pages)?;
    for (shell, directory, name) in [
        (Shell::Bash, "bash-completion/completions", "contractmon"),
        (Shell::Zsh, "zsh/vendor-completions", "_contractmon"),
        (Shell::Fish, "fish/vendor_completions.d", "contractmon.fish"),
    ] {
        fs::create_dir_all(share.join(directory))?;
        let mut file = fs::File::create(share.join(directory).join(name))?;
        clap_complete::generate(shell, &mut Command::command(), "contractmon", &mut file);
    }
    Ok(())
}
