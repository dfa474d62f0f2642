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

/// Two calls on one object, of which the later depends on the earlier.
#[derive(Debug)]
pub struct Proposal {
    /// The two functions, in order.
    pub calls: [String; 2],
    /// The places where a lock is held across both calls.
    pub locked: Vec<Pair>,
    /// The places where none is.
    pub unlocked: Vec<Pair>,
    /// For each of `locked`, the lock that is held there.
    pub locks: Vec<String>,
    /// In how many of `locked` the lock seems meant for the object, and is not merely held.
    pub own_locks: usize,
    /// The first call writes nothing, and the second writes some of what it read.
    pub is_update: bool,
    /// For each call, where it takes the object and the key.
    pub positions: [Positions; 2],
    /// The calls that change what the pair relies on. Never empty.
    pub spoilers: Vec<(String, Positions)>,
    /// Which of the two writes to the object.
    pub shape: Shape,
    /// In some locked place, the second call is given a value that comes from the first.
    pub passes_result: bool,
    /// In some locked place, the first call's result decides whether the second runs.
    pub branches_on_result: bool,
}

/// Where a call takes the values that a clause ties together, counting from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Positions {
    /// The object.
    pub object: usize,
    /// A further value that both calls of the pair are always given.
    pub key: Option<usize>,
}

/// Which calls of a pair write to the object. The likeliest to need a lock comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shape {
    /// The second, as in a check and then an action.
    ReadThenWrite,
    /// The first, as in an action and then a question about its outcome.
    WriteThenRead,
    /// Both.
    WriteThenWrite,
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
    /// The best evidence comes first. Among equals, so does a pair that is also run unlocked.
    pub fn rank(&self) -> impl Ord {
        let (locked, unlocked) = (self.locked.len(), self.unlocked.len());
        let signs = [
            (1, self.shape == Shape::ReadThenWrite),
            (2, self.own_locks > 0),
            (2, self.is_update),
            (1, self.positions[0].object == self.positions[1].object),
            (1, self.positions[0].key.is_some()),
            (1, locked > 1),
            (1, locked >= unlocked),
        ];
        let points: usize = signs.iter().filter(|(_, holds)| *holds).map(|(worth, _)| worth).sum();
        (Reverse(points), Reverse(self.own_locks), unlocked == 0, Reverse(locked), &self.calls)
    }

    /// Whether quotes are enough to make a contract mean this name and no other.
    pub fn can_spell(name: &str) -> bool {
        let is_awkward = |character| is_unprintable(character) || "\"\\*?#".contains(character);
        !name.is_empty() && name.len() <= MAX_NAME_BYTES && !name.contains(is_awkward)
    }

    fn reason(&self) -> String {
        let [first, second] = &self.calls;
        let link = match (self.passes_result, self.branches_on_result) {
            (true, true) => "decides whether the second runs, or is passed to it",
            (true, false) => "is passed to the second",
            (false, _) => "decides whether the second runs",
        };
        let [one, other] = match self.shape {
            Shape::ReadThenWrite => ["reads", "writes"],
            Shape::WriteThenRead => ["writes", "reads"],
            Shape::WriteThenWrite => ["writes", "writes"],
        };
        format!("# {first} {one} X, and {second} {other} it.\n# The first call's result {link}.\n")
    }

    fn paragraph(&self, name: &str) -> String {
        let mut text = format!("\n{}", self.reason());
        let unlocked = Vec::from_iter(self.unlocked.iter().map(Pair::to_string));
        let locked = self.locked.iter().zip(&self.locks);
        let locked = Vec::from_iter(locked.map(|(pair, lock)| format!("{pair}, holding {lock}")));
        for (label, places) in [("Not locked", unlocked), ("Locked", locked)] {
            for place in places.iter().take(MAX_PLACES_SHOWN) {
                text += &format!("# {label}: {}\n", printable(place));
            }
            if places.len() > MAX_PLACES_SHOWN {
                text += &format!("# {label}: {} more\n", places.len() - MAX_PLACES_SHOWN);
            }
        }
        let [first, second] = [0, 1].map(|call| pattern(&self.calls[call], self.positions[call]));
        let spoilers = self.spoilers.iter().map(|(name, positions)| pattern(name, *positions));
        let spoilers = Vec::from_iter(spoilers).join(" | ");
        text + &format!("contract {name}: {first} {second} <- {spoilers};\n")
    }
}

/// Such as `put(X, _, K)`.
fn pattern(name: &str, Positions { object, key }: Positions) -> String {
    let mut terms = vec!["_"; object.max(key.unwrap_or(0)) + 1];
    terms[object] = "X";
    if let Some(key) = key {
        terms[key] = "K";
    }
    format!("{}({})", spelled(name), terms.join(", "))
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
         # Each pair of calls is made on one object, X, and the program keeps it under a lock. K is a\n\
         # key that both are given; if it is a string, say so in a `fn` line. The best evidence comes\n\
         # first. Review each clause before you use it.\n",
        printable(binary)
    );
    let mut names = HashSet::new();
    for proposal in proposals.iter().take(MAX_CLAUSES) {
        let [first, second] = proposal.calls.each_ref().map(|call| {
            let method = call.rsplit([':', '.']).next().unwrap_or(call);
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
