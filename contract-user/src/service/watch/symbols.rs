//! What a watch asks of debuginfod, and what it does with the answers.

use std::{
    collections::{HashMap, HashSet},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use super::{Identity, Watch};
use crate::symbols::{
    Names,
    background::{Fetcher, Request},
};

/// A server may be down for a while, or get a build's symbols after the build is deployed.
const ASK_AGAIN: Duration = Duration::from_secs(120);

/// What has been asked lately, and the names that have come.
#[derive(Default)]
pub(super) struct Symbols {
    pub(super) names: Names,
    /// The processes whose symbols have come, and which are to be attached afresh.
    pub(super) revived: Vec<u32>,
    programs: HashMap<PathBuf, Asked>,
    /// When the findings were last looked at; `None` if there are new ones.
    pub(super) findings_seen: Option<Instant>,
}

struct Asked {
    at: Instant,
    /// The file's inode, since an upgrade puts another build at the same path.
    inode: Option<u64>,
}

impl Watch {
    /// Asks for the symbols that its processes and its findings lack.
    pub(in crate::service) fn ask_for_symbols(&mut self, fetcher: &Fetcher) {
        let Symbols { programs, findings_seen, names, .. } = &mut self.symbols;
        programs.retain(|_, asked| asked.at.elapsed() < ASK_AGAIN);
        for (&pid, _) in self.members.iter().filter(|(_, member)| member.lacks_names) {
            let Some(program) = Identity::of(pid).and_then(|now| now.program) else { continue };
            let file = std::fs::metadata(format!("/proc/{pid}/exe"));
            let inode = file.ok().as_ref().map(std::os::unix::fs::MetadataExt::ino);
            // Old and new processes may run side by side, and must not take turns in asking.
            let is_due =
                |asked: &Asked| asked.inode != inode && asked.at.elapsed() > ASK_AGAIN / 20;
            if programs.get(&program).is_none_or(is_due) {
                programs.insert(program.clone(), Asked { at: Instant::now(), inode });
                let contracts = self.config.contracts.clone();
                let directories = self.config.probing.debug_directories.clone();
                fetcher.ask(self.id, Request::Functions { pid, program, contracts, directories });
            }
        }
        if findings_seen.is_none_or(|at| at.elapsed() >= ASK_AGAIN) {
            *findings_seen = Some(Instant::now());
            let findings = names.put_on(self.analysis.findings.all());
            let gaps = findings.iter().flat_map(Names::gaps).filter(|frame| !frame.is_system);
            let gaps: HashSet<_> = gaps.collect();
            if !gaps.is_empty() {
                fetcher.ask(self.id, Request::Frames(gaps.into_iter().collect()));
            }
            // A new finding may be at places whose names have come already.
            if !names.is_empty() {
                self.ledger.restate(&findings, self.config.shows_strings);
            }
        }
    }

    /// Queues the processes that run `program` and lacked functions, and returns them to be let go of.
    pub(in crate::service) fn revive(&mut self, program: &Path) -> Vec<u32> {
        let runs_it =
            |pid: &u32| Identity::of(*pid).and_then(|now| now.program).as_deref() == Some(program);
        let revived = self.members.extract_if(.., |pid, member| member.lacks_names && runs_it(pid));
        let pids: Vec<u32> = revived.map(|(pid, _)| pid).collect();
        self.symbols.revived.extend(&pids);
        pids
    }

    /// Puts names on its findings, those that are listed already too.
    pub(in crate::service) fn learn_names(&mut self, names: Names) {
        self.symbols.names.absorb(names);
        self.restate();
    }
}
