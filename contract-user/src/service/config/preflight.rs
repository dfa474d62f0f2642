//! What `serve --check` adds to reading the configuration: it tries each watch as far as it can
//! without a process.

use std::path::Path;

use contractmon_core::contract::Constant;
use contractmon_elf::{
    DebugSearch, Module, constants, debug_file::debuginfod, libraries::with_libraries, open_regular,
};
use contractmon_probe::plan::{Conditions, Plan, Unresolved};

use super::{Config, WatchConfig};
use crate::{service::select::Selector, sources::Wants};

/// How one watch is likely to fare.
#[derive(Default)]
pub(super) struct Outlook {
    pub(super) warnings: Vec<String>,
    /// Why it cannot work, whichever process it selects.
    pub(super) refusals: Vec<String>,
}

impl Config {
    /// As [`load`](Self::load), but plans the probes of each watch whose `exe` is there, and fails if
    /// some watch is sure to be refused.
    pub(crate) fn check(path: &Path) -> anyhow::Result<Self> {
        let config = Self::read(path)?;
        let refusals = config.warn(WatchConfig::outlook_in_program);
        anyhow::ensure!(refusals.is_empty(), "{}", refusals.join("\n"));
        Ok(config)
    }

    /// Logs each warning once, though watches may share a file, and returns the refusals.
    pub(super) fn warn(&self, outlook: impl Fn(&WatchConfig) -> Outlook) -> Vec<String> {
        let (mut logged, mut refusals) = (Vec::new(), Vec::new());
        for watch in &self.watches {
            let outlook = outlook(watch);
            for warning in outlook.warnings {
                if !logged.contains(&warning) {
                    log::warn!("{warning}");
                    logged.push(warning);
                }
            }
            let name = &watch.name;
            refusals.extend(
                outlook
                    .refusals
                    .iter()
                    .map(|reason| format!("the watch `{name}` cannot work: {reason}")),
            );
        }
        refusals
    }
}

impl WatchConfig {
    /// What its contracts alone show, given the `constants` of its program.
    pub(super) fn outlook(&self, constants: &[Constant]) -> Outlook {
        let refusals = crate::lint::refusals(&self.contracts, self.probing.options().predict);
        Outlook {
            warnings: self
                .contracts
                .misreadings
                .all(constants)
                .iter()
                .map(ToString::to_string)
                .collect(),
            refusals: refusals.iter().map(ToString::to_string).collect(),
        }
    }

    fn outlook_in_program(&self) -> Outlook {
        let Selector::Exe(path) = &self.probing.selector else { return self.outlook(&[]) };
        if !Wants::of(&self.contracts).needs_probes(contractmon_jvm::is_launcher(path)) {
            let mut outlook = self.outlook(&[]);
            outlook
                .warnings
                .extend(contractmon_jvm::find_asm().err().map(|error| self.doubt(&error)));
            return outlook;
        }
        let search =
            DebugSearch { directories: self.probing.debug_directories.clone(), root: None };
        let (modules, missing) = match with_libraries(path, &search) {
            Ok(found) => found,
            Err(error) => {
                let mut outlook = self.outlook(&[]);
                // A file that is not there, or is a script, has had its warning.
                let is_news =
                    open_regular(path).is_ok() && super::paths::doubt_about_program(path).is_none();
                outlook.warnings.extend(is_news.then(|| self.doubt(&error)));
                return outlook;
            }
        };
        let binaries: Vec<_> = modules.iter().map(|module| &*module.binary).collect();
        let mut outlook = self.outlook(&constants::find(&self.contracts, &binaries, |_| true));
        if !outlook.refusals.is_empty() {
            return outlook;
        }
        let conditions = Conditions { evidence: self.probing.evidence, ..Conditions::default() };
        // The daemon may come to have what is lacking here: a library that the process finds by its
        // environment, or symbols from a server.
        let may_learn_more =
            !missing.is_empty() || debuginfod::is_enabled() && !has_debug_information(&modules);
        match Plan::new(&self.contracts.native_only(), &modules, &conditions)
            .map(|plan| plan.unresolved)
        {
            Ok(None) => {}
            Ok(Some(names)) if names.awaits_library => {}
            Ok(Some(names)) if may_learn_more || self.may_find_later(&names) => {
                outlook.warnings.push(self.doubt(&names))
            }
            Ok(Some(names)) => outlook.refusals.push(names.to_string()),
            Err(error @ contractmon_probe::plan::PlanError::Contract(_)) if may_learn_more => {
                outlook.warnings.push(self.doubt(&error))
            }
            Err(error) => outlook.refusals.push(error.to_string()),
        }
        outlook
    }

    /// The names may be in a process that the program starts. A pack's library may also be loaded by
    /// another library.
    fn may_find_later(&self, names: &Unresolved) -> bool {
        let is_of_pack = names
            .errors
            .iter()
            .filter_map(|error| error.place.as_ref())
            .all(|place| place.source.is_pack);
        names.may_come_later || is_of_pack
    }

    fn doubt(&self, reason: &dyn std::fmt::Display) -> String {
        format!("the watch `{}` may not work: {reason}", self.name)
    }
}

fn has_debug_information(modules: &[Module]) -> bool {
    modules.first().is_some_and(|program| program.binary.has_debug_information())
}
