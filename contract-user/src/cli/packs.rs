//! `contractmon packs`.

use std::path::Path;

use anyhow::Context;

use super::{CLEAN, lint::print};
use crate::load::{self, PACKS};

const AFTER_HELP: &str = "\
Example:
  contractmon packs sqlite3

Use a pack with `-c NAME`, or with `include \"NAME\";` in a contract file.";

/// List the shipped contract packs, or show one
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// Print this pack's text
    name: Option<String>,
}

pub(super) fn run(args: &Args) -> anyhow::Result<u8> {
    let text = match &args.name {
        Some(name) => show(name)?.to_owned(),
        None => list()?,
    };
    print(&text)?;
    Ok(CLEAN)
}

fn show(name: &str) -> anyhow::Result<&'static str> {
    load::pack(name).with_context(|| {
        format!("there is no pack named {name}; the shipped packs are: {}", load::pack_names())
    })
}

fn list() -> anyhow::Result<String> {
    let mut listing = String::new();
    for (name, text) in PACKS {
        let about = text.lines().next().unwrap_or_default().trim_start_matches(['#', ' ']);
        listing += &format!("{name:8} {about}\n");
        for clause in load::contracts(&[(*name).to_owned()], Path::new(""))?.clauses {
            listing += &format!("{:10} {} {}\n", "", clause.rule.keyword(), clause.name);
        }
    }
    Ok(listing)
}
