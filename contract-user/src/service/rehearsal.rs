//! Tries a changed watch on its processes before the working one is given up for it.

use anyhow::bail;
use contractmon_core::source::{EventSource, Sink, SourceError};
use contractmon_probe::ProcessTree;

use super::{config::WatchConfig, select::Census};

/// Planning reads a whole program, and the reload waits for it.
const MAX_TRIED: usize = 16;

/// Fails if the watch has processes, and could be attached to none of them. `watched` are those
/// that its predecessor has probes in.
pub(super) fn rehearse(
    source: &mut dyn EventSource,
    sink: &mut dyn Sink,
    config: &WatchConfig,
    watched: &[u32],
    census: &mut Census,
) -> anyhow::Result<()> {
    let probing = &config.probing;
    let mut pids = census.select(&probing.selector).unwrap_or_default();
    if probing.follows {
        let mut tree = ProcessTree::read();
        for pid in pids.clone() {
            pids.extend(tree.take_descendants(pid, |_| true));
        }
    }
    pids.sort_by_key(|pid| !watched.contains(pid));
    let spec = config.spec();
    let outcomes = pids.iter().map(|&pid| source.rehearse(&spec, pid, sink));
    let telling = outcomes.filter(|outcome| !matches!(outcome, Err(SourceError::NoProcess(_))));
    let mut first_failure = None;
    for outcome in telling.take(MAX_TRIED) {
        let Err(failure) = outcome else { return Ok(()) };
        first_failure.get_or_insert(failure);
    }
    match first_failure {
        Some(failure) => bail!("the watch `{}` would stop working: {failure}", config.name),
        None => Ok(()),
    }
}
