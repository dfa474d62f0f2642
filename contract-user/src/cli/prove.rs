//! `contractmon prove`.

/// Prove that Java classes keep their lock discipline and their invariants
#[derive(clap::Args)]
pub struct Args {}

pub(super) fn run(_: &Args) -> anyhow::Result<u8> {
    anyhow::bail!("`prove` is not built yet")
}
