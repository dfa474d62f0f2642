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
    /// The line that suppresses the findings of `clause` in what `glob` fits, or else all of them.
    /// It compiles as it is, and leaves the user to give the reason.
    pub fn line_for(clause: &str, glob: Option<&str>) -> String {
        let is_word = clause.starts_with(char::is_alphabetic)
            && clause.chars().all(|character| character.is_alphanumeric() || character == '_');
        let clause = if is_word { clause.to_owned() } else { format!("\"{clause}\"") };
        // A string has no escapes, but a wildcard fits what it cannot hold.
        let within = glob.map(|glob| format!(" in \"{}\"", glob.replace(['"', '”', '\n'], "?")));
        format!("suppress {clause}{} because \"TODO: say why\";", within.unwrap_or_default())
    }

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

    /// Whether `suppress` lines have switched off every clause that can be violated.
    pub fn are_all_switched_off(&self) -> bool {
        let mut checked = self.clauses.iter().filter(|clause| clause.rule.can_be_violated());
        let is_off = |clause: &Clause| self.switched_off_by(clause).is_some();
        checked.next().is_some_and(is_off) && checked.all(is_off)
    }

    /// A copy with only the clauses that need probes, or `None` if all do. Functions keep their
    /// indices, and clauses do not.
    pub fn without_switched_off(&self) -> Option<Self> {
        // With all of them off, the clauses that describe the program have nothing left to serve.
        let are_all_off = self.are_all_switched_off();
        let is_on = |clause: &Clause| !are_all_off && self.switched_off_by(clause).is_none();
        (!self.clauses.iter().all(is_on)).then(|| self.with_only(is_on))
    }
}
