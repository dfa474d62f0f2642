//! Inferred clauses, as a contract file with the evidence in its comments.

use std::{
    cmp::Reverse,
    collections::HashSet,
    fmt,
    io::{self, Write},
};

use contractmon_core::{
    contract::{Contracts, MAX_CLAUSES, MAX_FILE_BYTES, short_name},
    text::{is_unprintable, printable},
    trace::Location,
};

const MAX_PLACES_SHOWN: usize = 8;
const MAX_NAME_BYTES: usize = 200;

/// Two calls that follow each other on one object.
#[derive(Debug)]
pub struct Proposal {
    /// The two functions, in order.
    pub calls: [String; 2],
    /// The places where a lock is held across both calls.
    pub locked: Vec<Pair>,
    /// The places where none is.
    pub unlocked: Vec<Pair>,
}

/// Where the two calls are.
#[derive(Debug)]
pub struct Pair(pub [Location; 2]);

impl fmt::Display for Pair {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [first, second] = &self.0;
        write!(out, "{first}, then {second}")?;
        match (&first.function, first.line) {
            (Some(function), Some(_)) => write!(out, ", in {}", short_name(function)),
            _ => Ok(()),
        }
    }
}

impl Proposal {
    /// Likely bugs come first: what is also run unlocked, and is locked most consistently.
    pub fn rank(&self) -> impl Ord {
        let (locked, unlocked) = (self.locked.len(), self.unlocked.len());
        (unlocked == 0, Reverse(1000 * locked / (locked + unlocked)), Reverse(locked), &self.calls)
    }

    /// Whether quotes are enough to make a contract mean this name and no other.
    pub fn can_spell(name: &str) -> bool {
        let is_awkward = |character| is_unprintable(character) || "\"\\*?#".contains(character);
        !name.is_empty() && name.len() <= MAX_NAME_BYTES && !name.contains(is_awkward)
    }

    fn paragraph(&self, name: &str) -> String {
        let mut text = String::from("\n");
        for (label, places) in [("Not locked", &self.unlocked), ("Locked", &self.locked)] {
            for place in places.iter().take(MAX_PLACES_SHOWN) {
                text += &format!("# {label}: {}\n", printable(&place.to_string()));
            }
            if places.len() > MAX_PLACES_SHOWN {
                text += &format!("# {label}: {} more\n", places.len() - MAX_PLACES_SHOWN);
            }
        }
        let [first, second] = self.calls.each_ref().map(|call| spelled(call));
        text + &format!("contract {name}: {first}(X) {second}(X) <- {second}(X);\n")
    }
}

/// The parser is the judge of which names need quotes.
fn spelled(name: &str) -> String {
    let parsed = Contracts::from_text(&format!("contract c: {name}(X) <- {name}(X);"));
    let is_plain = parsed
        .is_ok_and(|parsed| parsed.functions.iter().all(|function| function.name.as_str() == name));
    if is_plain { name.to_owned() } else { format!("\"{name}\"") }
}

/// Writes as many as one contract file may hold, and returns how many that is.
pub fn write(output: &mut dyn Write, binary: &str, proposals: &[Proposal]) -> io::Result<usize> {
    let mut text = format!(
        "# Proposed by `contractmon infer` for {}.\n\
         # Each pair of calls is made on one object, under a lock, in two places or more. Those that\n\
         # are also made without one come first. The spoilers are a guess: review them.\n",
        printable(binary)
    );
    let mut names = HashSet::new();
    for proposal in proposals.iter().take(MAX_CLAUSES) {
        let [first, second] = proposal.calls.each_ref().map(|call| {
            let method = call.rsplit("::").next().unwrap_or(call);
            method.replace(|character: char| !character.is_ascii_alphanumeric(), "_").to_lowercase()
        });
        let stem = format!("{first}_then_{second}");
        let stem = if stem.starts_with(|first: char| first.is_ascii_alphabetic()) {
            stem
        } else {
            format!("call_{stem}")
        };
        let name = if names.contains(&stem) { format!("{stem}_{}", names.len() + 1) } else { stem };
        let paragraph = proposal.paragraph(&name);
        if text.len() + paragraph.len() > MAX_FILE_BYTES {
            break;
        }
        text += &paragraph;
        names.insert(name);
    }
    output.write_all(text.as_bytes()).map(|()| names.len())
}
