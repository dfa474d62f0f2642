//! `contractmon serve`.

#[derive(clap::Args)]
#[command(hide = true)]
pub struct Args {}

pub(super) fn run(_: &Args) -> anyhow::Result<u8> {
    anyhow::bail!("`serve` is not built yet")
}
