//! Tries a changed watch on its processes before the working one is given up for it.

use anyhow::bail;
use contractmon_probe::{
    ProcessTree, modules_of,
    plan::{Conditions, Plan},
};

use super::{config::WatchConfig, select::Census};

/// Planning reads a whole program, and events wait meanwhile.
const MAX_TRIED: usize = 16;

/// Fails if the watch has processes, and could be attached to none of them. `watched` are those
/// that its predecessor has probes in.
pub(super) fn rehearse(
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
    let conditions = Conditions { evidence: probing.evidence, ..Conditions::default() };
    let programs = pids.iter().filter_map(|&pid| modules_of(pid, &probing.debug_directories).ok());
    let mut first_failure = None;
    for modules in programs.take(MAX_TRIED) {
        let failure = match Plan::new(&config.contracts, &modules, &conditions) {
            // Some clauses may wait for a library, as long as others are watched meanwhile.
            Ok(Plan { unresolved: Some(names), probes, .. })
                if !names.awaits_library || probes.is_empty() =>
            {
                names.to_string()
            }
            Ok(_) => return Ok(()),
            Err(error) => error.to_string(),
        };
        first_failure.get_or_insert(failure);
    }
    match first_failure {
        Some(failure) => bail!("the watch `{}` would stop working: {failure}", config.name),
        None => Ok(()),
    }
}
