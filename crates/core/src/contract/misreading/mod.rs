//! Finds text that compiles, and means something other than what its author most likely meant.
//!
//! These are warnings and never errors, since a file that once compiled must always compile.
//! `characters` looks for what cannot be seen, `comments` for C's preprocessor, `literals` at numbers
//! and strings, `calls` at the names that are called, and `variables` for constants. Whether a
//! variable is a constant of the program takes that program to tell: see [`Misreadings::variables`].

mod calls;
pub(super) mod characters;
mod comments;
pub(super) mod known;
mod literals;
#[cfg(test)]
mod tests;
mod variables;

use std::{collections::HashSet, fmt, ops::Range, sync::Arc};

pub use literals::c_integer;
pub use variables::{Constant, Position, Variable};

use super::{Contracts, Place, Source, syntax::Item, zones};

/// For each file. Showing one costs as much as reading the file.
const MAX_SHOWN: usize = 50;

/// One stretch of text that is likely to be misread.
#[derive(Clone, Debug)]
pub struct Misreading {
    /// Its kind, as `lint` names it.
    pub kind: &'static str,
    /// Where it is.
    pub place: Place,
    /// How it is read.
    pub message: String,
    /// What to write instead.
    pub hint: String,
}

impl fmt::Display for Misreading {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.place.error(&self.message, &self.hint).fmt(out)
    }
}

/// What is likely to be misread in a set of contracts. Shipped packs are not looked at.
#[derive(Clone, Debug, Default)]
pub struct Misreadings {
    pub(super) of_text: Vec<Misreading>,
    /// Every variable of every clause, to be looked up among a program's constants.
    pub variables: Vec<Variable>,
}

impl Misreadings {
    /// `contracts` were compiled from `items`, which were parsed from `sources`.
    pub(super) fn find<'a>(
        sources: &[Arc<Source>],
        items: impl Iterator<Item = &'a Item> + Clone,
        contracts: &Contracts,
    ) -> Self {
        let mut found = Self::default();
        for source in sources.iter().filter(|source| !source.is_pack) {
            let mut file = File { source, code: zones::code_of(&source.text), found: Vec::new() };
            characters::check(&mut file);
            comments::check(&mut file);
            literals::check(&mut file);
            for item in items.clone() {
                match item {
                    Item::Clause(clause) if Arc::ptr_eq(&clause.place.source, source) => {
                        calls::check(&mut file, clause, contracts)
                    }
                    Item::Library(glob) if Arc::ptr_eq(&glob.place.source, source) => {
                        literals::check_library(&mut file, glob)
                    }
                    _ => {}
                }
            }
            for clause in &contracts.clauses {
                if Arc::ptr_eq(&clause.place.source, source) {
                    found.variables.extend(variables::of(&file, clause, contracts));
                }
            }
            found.of_text.append(&mut file.found);
        }
        found
    }

    /// The warnings, in the order of their places. `constants` are what a program says of the
    /// [`variables`](Self::variables), and may be empty.
    pub fn all(&self, constants: &[Constant]) -> Vec<Misreading> {
        let known = constants.iter().map(|constant| (constant.variable, Some(constant)));
        let guessed = (0..self.variables.len()).map(|index| (index, None));
        // One `const` line mends a name throughout its file.
        let mut seen = HashSet::new();
        let of_variables = known.chain(guessed).filter_map(|(index, constant)| {
            let variable = &self.variables[index];
            let warning = variable.warning(constant)?;
            seen.insert((&variable.place.source.identity, &variable.name)).then_some(warning)
        });
        let mut all: Vec<_> = of_variables.chain(self.of_text.iter().cloned()).collect();
        all.sort_by_cached_key(|own| (own.place.source.path.clone(), own.place.span.start));
        let files = all.chunk_by(|one, other| Arc::ptr_eq(&one.place.source, &other.place.source));
        files.flat_map(first_few).collect()
    }
}

fn first_few(of_one_file: &[Misreading]) -> Vec<Misreading> {
    let (shown, left_out) = of_one_file.split_at(of_one_file.len().min(MAX_SHOWN));
    let rest = left_out.first().map(|next| Misreading {
        message: format!("{} more warning(s) about this file start here", left_out.len()),
        hint: "mend those above to see them".to_owned(),
        ..next.clone()
    });
    shown.iter().cloned().chain(rest).collect()
}

/// One file that is being looked at, and what has been found in it.
struct File<'a> {
    source: &'a Arc<Source>,
    /// Its text without comments or the insides of strings.
    code: String,
    found: Vec<Misreading>,
}

impl File<'_> {
    fn place(&self, span: Range<usize>) -> Place {
        Place { source: self.source.clone(), span }
    }

    fn warn(&mut self, kind: &'static str, span: Range<usize>, message: String, hint: String) {
        self.found.push(Misreading { kind, place: self.place(span), message, hint });
    }

    /// Where each word of the code in `span` is.
    fn words_in(&self, span: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        let base = self.code.as_ptr().addr();
        zones::words(&self.code[span]).map(move |word| {
            let start = word.as_ptr().addr() - base;
            start..start + word.len()
        })
    }

    /// Whether the string whose inside starts at `start` is for a person to read.
    fn is_prose(&self, start: usize) -> bool {
        let before = self.code[..start].trim_end_matches(|character: char| {
            character.is_whitespace() || matches!(character, '"' | '“' | '”')
        });
        matches!(zones::last_word(before), "advice" | "because")
    }

    /// The file's zones. Advice and reasons mean nothing to the monitor, so they count as comments.
    fn zones(&self) -> Vec<(zones::Zone, Range<usize>)> {
        let mut zones = zones::zones(&self.source.text);
        let mut is_prose = false;
        for (zone, span) in &mut zones {
            let is_filler =
                |character: char| character.is_whitespace() || "\"“”".contains(character);
            match zone {
                zones::Zone::Code if !self.code[span.clone()].chars().all(is_filler) => {
                    is_prose = self.is_prose(span.end)
                }
                zones::Zone::Quoted if is_prose => *zone = zones::Zone::Comment,
                _ => {}
            }
        }
        zones
    }
}
