//! `suppress` lines: findings that the user knows of, and has dismissed.

use wildmatch::WildMatch;

use super::{Clause, Contracts, Place, short_name};

/// One `suppress CLAUSE [in GLOB] because TEXT`.
#[derive(Clone, Debug)]
pub struct Suppression {
    /// The clause's name. There may be no such clause, which `lint` warns of.
    pub clause: String,
    /// Which of its findings are meant. `None` means all, and the clause then places no probe.
    pub glob: Option<String>,
    /// Why they are harmless.
    pub because: String,
    /// Its whole text.
    pub place: Place,
}

impl Suppression {
    /// Whether the glob fits a demangled function, with or without its parameters and generic
    /// arguments. With no glob, everything fits.
    pub fn fits_function(&self, function: &str) -> bool {
        self.fits_any([function, &short_name(function)])
    }

    /// Whether the glob fits a source file or a module: its whole path, or what follows any `/`.
    pub fn fits_path(&self, path: &str) -> bool {
        let tails = path.match_indices('/').map(|(slash, _)| &path[slash + 1..]);
        self.fits_any(tails.chain([path]))
    }

    fn fits_any<'a>(&self, texts: impl IntoIterator<Item = &'a str>) -> bool {
        let Some(glob) = &self.glob else { return true };
        let pattern = WildMatch::new(glob);
        texts.into_iter().any(|text| pattern.matches(text))
    }
}

impl Contracts {
    /// The `suppress` lines that name `clause`. A clause that only describes the program has none:
    /// it has no findings, and without its probes the others would accuse correct code.
    pub fn suppressions_of(&self, clause: &Clause) -> impl Iterator<Item = &Suppression> {
        let names_it =
            |line: &&Suppression| line.clause == clause.name && clause.rule.can_be_violated();
        self.suppressions.iter().filter(names_it)
    }

    /// The `suppress` line without `in` that switches `clause` off, if there is one.
    pub fn switched_off_by(&self, clause: &Clause) -> Option<&Suppression> {
        self.suppressions_of(clause).find(|line| line.glob.is_none())
    }
}
