//! The flags of `run` that delay the program.

use std::num::NonZeroU64;

#[derive(clap::Args)]
pub(super) struct NoiseFlags {
    /// Hold a thread up for at most 1 ms before a target's last call, so that a predicted violation really happens
    #[arg(long)]
    noise: bool,
    /// Repeat the delays of an earlier run [default: random]
    #[arg(long, alias = "seed", value_name = "N", requires = "noise")]
    noise_seed: Option<u32>,
}

impl NoiseFlags {
    /// `None` without noise. Tells the user how to get the same delays again.
    pub(super) fn seed(&self) -> Option<NonZeroU64> {
        self.noise.then(|| {
            let seed = self.noise_seed.unwrap_or_else(|| fastrand::u32(..));
            log::info!("noise is on; `--noise-seed {seed}` repeats its delays");
            NonZeroU64::MIN.saturating_add(seed.into())
        })
    }
}
