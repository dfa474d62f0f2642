//! `contractmon infer`.

#[derive(clap::Args)]
#[command(hide = true)]
pub struct Args {}

pub(super) fn run(_: &Args) -> anyhow::Result<u8> {
    anyhow::bail!("`infer` is not built yet")
}
