//! Gets the names of stripped programs back, from debug files on this host or from debuginfod.
//!
//! A fetch blocks, so it is made only where no event waits: before the first probes go in, after
//! the last have come out, or on the daemon's [`background`] thread. What is fetched lands in
//! debuginfod's cache, which is one of the places where every debug file is looked for.

pub(crate) mod background;
mod client;
mod names;
mod recording;

use std::{
    borrow::Cow,
    path::{Path, PathBuf},
};

use contractmon_core::{contract::Contracts, report::Finding};
use contractmon_elf::{
    Binary, BinaryError, DebugSearch, Module,
    debug_file::{BuildId, debuginfod},
    libraries::with_libraries,
};
use contractmon_probe::{ProcessTree, modules_of, plan::Resolution};

use self::client::{Client, is_interrupted};
pub(crate) use self::{names::Names, recording::Renamer};

/// For one process, so that a misspelt name does not download all that the process has loaded.
const MAX_FETCHED_FILES: usize = 8;
/// A launcher's program is among its first few descendants.
const MAX_DESCENDANTS: usize = 16;

/// Where symbols are wanted, and for which names.
pub(crate) struct Wanted<'a> {
    pub(crate) contracts: &'a Contracts,
    pub(crate) directories: &'a [PathBuf],
}

impl Wanted<'_> {
    /// Fetches what a command will need, before it starts. `files` are its program and then its
    /// arguments, one of which is the real program if the first is a wrapper such as `env`.
    pub(crate) fn fetch_for_command(
        &self,
        files: impl Iterator<Item = PathBuf>,
    ) -> anyhow::Result<()> {
        let search = DebugSearch { directories: self.directories.to_vec(), root: None };
        let client = Client::new();
        for file in files.take_while(|_| debuginfod::is_enabled()) {
            if self.fetch(&client, || Some(with_libraries(&file, &search).ok()?.0)) {
                break;
            }
        }
        unless_interrupted()
    }

    /// Fetches what a running process will need; if it is only a launcher, what its descendants will.
    pub(crate) fn fetch_for_process(&self, pid: u32, follows: bool) -> anyhow::Result<()> {
        let client = Client::new();
        let fetch = |pid| self.fetch(&client, || modules_of(pid, self.directories).ok());
        if debuginfod::is_enabled() && !fetch(pid) && follows {
            let descendants = ProcessTree::read().take_descendants(pid, |_| true);
            descendants.into_iter().take(MAX_DESCENDANTS).any(fetch);
        }
        unless_interrupted()
    }

    /// Fetches the program's debug file, and then those of the libraries that a missing name may be
    /// in, one at a time. Returns whether every name is found now.
    fn fetch(&self, client: &Client, load: impl Fn() -> Option<Vec<Module>>) -> bool {
        let mut asked = Vec::new();
        while let Some(modules) = load() {
            let homes = Resolution::homes_of_missing_names(self.contracts, &modules);
            let program = modules.first().map(|program| &*program.binary);
            let stripped = homes.iter().flatten().copied().filter(|home| home.is_stripped());
            let has_fetched = program.into_iter().chain(stripped).any(|binary| {
                let is_new = asked.len() < MAX_FETCHED_FILES && !asked.contains(&binary.path);
                asked.extend(is_new.then(|| binary.path.clone()));
                is_new && fetch_for(binary, client)
            });
            if !has_fetched {
                return homes.is_none();
            }
        }
        false
    }
}

/// Someone who gives up on a slow server does not want the watch to start without it.
fn unless_interrupted() -> anyhow::Result<()> {
    anyhow::ensure!(
        !(debuginfod::is_enabled() && is_interrupted()),
        "interrupted while fetching symbols"
    );
    Ok(())
}

/// Returns whether `binary` lacked its debug file, and the cache has it now.
fn fetch_for(binary: &Binary, client: &Client) -> bool {
    let id = binary.build_id().and_then(|id| BuildId::parse(&id));
    !binary.has_debug_information() && id.is_some_and(|id| client.fetch(&id, binary.file_name()))
}

/// As [`Binary::open`], with a debug file from debuginfod if there is none here.
pub(crate) fn open(path: &Path, search: &DebugSearch) -> Result<Binary, BinaryError> {
    let binary = Binary::open(path, search)?;
    if fetch_for(&binary, &Client::new()) { Binary::open(path, search) } else { Ok(binary) }
}

/// The findings, with the names that debuginfod has for their nameless frames.
pub(crate) fn named(findings: &[Finding]) -> Cow<'_, [Finding]> {
    let gaps = findings.iter().filter(|_| debuginfod::is_enabled()).flat_map(Names::gaps);
    Names::look_up(gaps, &Client::new()).put_on(findings)
}
