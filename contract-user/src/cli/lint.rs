//! `contractmon lint`.

#[derive(clap::Args)]
#[command(hide = true)]
pub struct Args {}

pub(super) fn run(_: &Args) -> anyhow::Result<u8> {
    anyhow::bail!("`lint` is not built yet")
}
