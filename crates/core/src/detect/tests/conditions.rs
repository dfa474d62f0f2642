//! The definitions of `where`, `except` and `const`, and random blocks that use them.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::{
    Evidence, Options, Pairs, assert_nothing_invented,
    brute_force::{self, Call},
    cases, detect,
    generate::{Atom, Case, Pattern, Term, VARIABLES},
    generate_rules::{GUARDED, INVARIANT, SERIAL},
    whole,
};
use crate::{
    contract::Contracts,
    trace::{Event, Op},
    value::Value,
};

/// The names that [`Spelling::Constants`] uses. Read as decimal, they would be 2 and 3.
pub(super) const CONSTANTS: &str = "const one = ZERO + 1; const ZERO = 010 - 8;\n";
const STRINGS: [&str; 2] = ["zero", "/one"];
/// The glob `"?"` fits this many of the functions.
const ONE_LETTER_FUNCTIONS: u32 = 4;

/// How a clause writes the values 0 and 1.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Spelling {
    #[default]
    Numbers,
    Constants,
    /// The trace must then have strings too.
    Strings,
}

impl Spelling {
    pub(super) fn of(self, value: u64) -> String {
        match self {
            Self::Numbers => value.to_string(),
            Self::Constants => ["ZERO", "one"][value as usize].to_owned(),
            Self::Strings => format!("{:?}", STRINGS[value as usize]),
        }
    }
}

/// The value of each variable that has one.
type Values = [Option<u64>; 3];

#[derive(Clone, Copy)]
struct Comparison {
    left: usize,
    operator: &'static str,
    /// A variable or a literal.
    right: Term,
}

/// Two conditions joined by `&&` or `||`, and perhaps negated.
#[derive(Clone, Copy)]
struct Both<T> {
    parts: [T; 2],
    is_or: bool,
    is_negated: bool,
}

trait Formula: Copy {
    /// `None` if that depends on a variable with no value.
    fn holds(&self, values: Values) -> Option<bool>;
    /// The variables of each condition that must hold for this to be `wanted`, split as far as it goes.
    fn conjuncts(&self, wanted: bool) -> Vec<Vec<usize>>;
    fn text(&self, spelling: Spelling) -> String;
}

impl Formula for Comparison {
    fn holds(&self, values: Values) -> Option<bool> {
        let (left, right) = match self.right {
            Term::Variable(variable) => (values[self.left]?, values[variable]?),
            Term::Literal(literal) => (values[self.left]?, literal),
            _ => unreachable!(),
        };
        Some(match self.operator {
            "==" => left == right,
            "!=" => left != right,
            "<" => left < right,
            ">=" => left >= right,
            "&" => left & right != 0,
            _ => left == 1,
        })
    }

    fn conjuncts(&self, _: bool) -> Vec<Vec<usize>> {
        let right = if let Term::Variable(variable) = self.right { variable } else { self.left };
        vec![vec![self.left, right]]
    }

    fn text(&self, spelling: Spelling) -> String {
        let right = match self.right {
            _ if self.operator == "matches" => "\"/?n*\"".to_owned(),
            Term::Variable(variable) => VARIABLES[variable].to_owned(),
            Term::Literal(literal) => spelling.of(literal),
            _ => unreachable!(),
        };
        format!("{} {} {right}", VARIABLES[self.left], self.operator)
    }
}

impl<T: Formula> Formula for Both<T> {
    fn holds(&self, values: Values) -> Option<bool> {
        let parts = self.parts.map(|part| part.holds(values));
        let is_decided = parts.contains(&Some(self.is_or));
        (is_decided || !parts.contains(&None))
            .then_some(is_decided == self.is_or)
            .map(|holds| holds != self.is_negated)
    }

    fn conjuncts(&self, wanted: bool) -> Vec<Vec<usize>> {
        let wanted = wanted != self.is_negated;
        let all = self.parts.map(|part| part.conjuncts(wanted)).concat();
        if wanted == self.is_or { vec![all.concat()] } else { all }
    }

    fn text(&self, spelling: Spelling) -> String {
        let parts = self.parts.map(|part| part.text(spelling));
        let not = if self.is_negated { "!" } else { "" };
        format!("{not}({})", parts.join(if self.is_or { " || " } else { " && " }))
    }
}

/// Half of the time the two parts are the same, which keeps many conditions simple.
fn both<T: Copy>(random: &mut Rng, mut part: impl FnMut(&mut Rng) -> T) -> Both<T> {
    let first = part(random);
    let parts = [first, if random.bool() { first } else { part(random) }];
    Both { parts, is_or: random.bool(), is_negated: random.u8(..4) == 0 }
}

fn condition(random: &mut Rng, variables: &[usize], spelling: Spelling) -> Both<Both<Comparison>> {
    let comparison = |random: &mut Rng| {
        let [left, other] = [(); 2].map(|()| variables[random.usize(..variables.len())]);
        let operators = match spelling {
            Spelling::Strings => &["==", "!=", "matches"][..],
            _ => &["==", "!=", "!=", "<", ">=", "&"],
        };
        let operator = operators[random.usize(..operators.len())];
        let right = match operator {
            "matches" => Term::Literal(1),
            _ if other != left => Term::Variable(other),
            "==" | "!=" => Term::Literal(random.u64(..2)),
            _ => Term::Literal(1),
        };
        Comparison { left, operator, right }
    };
    both(random, |random| both(random, comparison))
}

/// What an atom's clause has in its block.
#[derive(Clone, Copy, Default)]
pub(super) struct Narrowing {
    pub(super) spelling: Spelling,
    condition: Option<Both<Both<Comparison>>>,
    /// The function that `except` leaves out.
    left_out: Option<u32>,
    /// The atom is written `"?"`, and not with its own function's name.
    pub(super) is_glob: bool,
}

impl Narrowing {
    /// The lines of the block.
    pub(super) fn lines(&self) -> String {
        let condition = self.condition.map(|own| format!("where {}; ", own.text(self.spelling)));
        let except =
            self.left_out.map(|own| format!("except {}; ", super::FUNCTIONS[own as usize]));
        condition.into_iter().chain(except).collect()
    }

    /// Whether these values leave the condition able to hold.
    pub(super) fn allows(&self, values: Values) -> bool {
        self.condition.is_none_or(|condition| condition.holds(values) != Some(false))
    }
}

impl Atom {
    pub(super) fn names(&self, function: u32) -> bool {
        match self.narrowing.is_glob {
            true => function < ONE_LETTER_FUNCTIONS && Some(function) != self.narrowing.left_out,
            false => function == self.function,
        }
    }

    /// Whether the call's own values meet the condition.
    pub(super) fn admits(&self, call: &Call) -> bool {
        let mut values = [None; 3];
        for (term, value) in self.terms.iter().zip(&call.values) {
            if let (Term::Variable(variable) | Term::Tested(variable), Value::Int(value)) =
                (term, value)
                && *values[*variable].get_or_insert(*value) != *value
            {
                return false;
            }
        }
        self.narrowing.allows(values)
    }

    fn has(&self, variable: usize) -> bool {
        self.terms.iter().any(|term| matches!(term, Term::Variable(own) if *own == variable))
    }

    fn only_test(&mut self, variable: usize) {
        for term in &mut self.terms {
            if matches!(term, Term::Variable(own) if *own == variable) {
                *term = Term::Tested(variable);
            }
        }
    }
}

fn every_pair(one: &Pattern, other: &Pattern) -> Vec<[Atom; 2]> {
    let pairs = one
        .atoms()
        .into_iter()
        .flat_map(|one| other.atoms().into_iter().map(move |other| [one, other]));
    pairs
        .filter(|[one, other]| !std::ptr::eq(*one, *other))
        .map(|pair| pair.map(|atom| *atom))
        .collect()
}

impl Pattern {
    fn atoms_mut(&mut self) -> Vec<&mut Atom> {
        match self {
            Self::Call(atom) => vec![atom],
            Self::Then(first, second) | Self::Or(first, second) => {
                first.atoms_mut().into_iter().chain(second.atoms_mut()).collect()
            }
            Self::Repeat(inner, _) => inner.atoms_mut(),
        }
    }

    /// Each two different atoms that one instance can have.
    fn together(&self) -> Vec<[Atom; 2]> {
        match self {
            Self::Call(_) => Vec::new(),
            Self::Then(first, second) => {
                [first.together(), second.together(), every_pair(first, second)].concat()
            }
            Self::Or(first, second) => [first.together(), second.together()].concat(),
            Self::Repeat(inner, '?') => inner.together(),
            Self::Repeat(inner, _) => every_pair(inner, inner),
        }
    }
}

impl Case {
    /// A case whose clauses have conditions, and whose `contract` may have a glob.
    pub(super) fn with_blocks(random: &mut Rng, spelling: Spelling) -> Self {
        loop {
            let has_rules = spelling != Spelling::Strings && random.u8(..4) == 0;
            let mut case = if has_rules { Self::with_rules(random) } else { Self::random(random) };
            case.narrow_contract(random, spelling);
            case.narrow_rules(random, spelling);
            match Contracts::from_text(&case.text()) {
                Ok(_) => return case,
                Err(error) => assert!(error.message.contains("different alternatives"), "{error}"),
            }
        }
    }

    fn narrow_contract(&mut self, random: &mut Rng, spelling: Spelling) {
        let across = every_pair(&self.target, &self.spoiler);
        let together = [self.target.together(), self.spoiler.together(), across].concat();
        let mut atoms = self.target.atoms_mut();
        atoms.extend(self.spoiler.atoms_mut());
        let variables: Vec<_> =
            (0..3).filter(|&own| atoms.iter().any(|atom| atom.has(own))).collect();
        let condition = (!variables.is_empty()).then(|| condition(random, &variables, spelling));
        let glob = (random.u8(..4) == 0).then(|| random.usize(..atoms.len()));
        let left_out = glob.map(|_| random.u32(..ONE_LETTER_FUNCTIONS));

        let conjuncts = condition.map_or(Vec::new(), |own| own.conjuncts(true));
        let needs_two_calls = |conjunct: &Vec<usize>| {
            let has_more = |one: &Atom, other: &Atom| {
                conjunct.iter().any(|&own| one.has(own) && !other.has(own))
            };
            together.iter().any(|[one, other]| has_more(one, other) && has_more(other, one))
        };
        let is_only_tested = |variable: &usize| {
            let mut own = conjuncts.iter().filter(|conjunct| conjunct.contains(variable));
            own.clone().count() > 0
                && !own.any(needs_two_calls)
                && !together.iter().any(|pair| pair.iter().all(|atom| atom.has(*variable)))
        };
        for (index, atom) in atoms.into_iter().enumerate() {
            atom.narrowing =
                Narrowing { spelling, condition, left_out, is_glob: glob == Some(index) };
            (0..3).filter(is_only_tested).for_each(|variable| atom.only_test(variable));
        }
    }

    /// Each clause gets a condition on its object `X`, and on a `Y` that its first call has.
    fn narrow_rules(&mut self, random: &mut Rng, spelling: Spelling) {
        let Some(rules) = &mut self.rules else { return };
        for (first, second, positions) in [
            (&mut rules.write, Some(&mut rules.read), 3),
            (&mut rules.sender, Some(&mut rules.receiver), 3),
            (&mut rules.guarded, None, 2),
            (&mut rules.shows, None, 3),
        ] {
            let term = &mut first.terms[random.usize(..positions)];
            let is_free = matches!(term, Term::Any);
            if is_free {
                *term = Term::Tested(1);
            }
            let condition = Some(condition(random, &[0, usize::from(is_free)], spelling));
            for atom in second.into_iter().chain([first]) {
                atom.narrowing = Narrowing { spelling, condition, ..Narrowing::default() };
            }
        }
    }
}

fn strongest(pairs: &Pairs, clause: usize) -> Option<Evidence> {
    pairs.iter().filter(|(key, _)| key.0 == clause).map(|(_, evidence)| *evidence).max()
}

fn values_of(event: &mut Event) -> &mut [Value] {
    match event {
        Event::Thread(_, Op::Enter { arguments, .. }) => arguments,
        Event::Thread(_, Op::Exit { result, .. }) => std::slice::from_mut(result),
        _ => &mut [],
    }
}

#[test]
fn conditions_exceptions_and_constants_follow_their_definitions() {
    let mut verdicts = BTreeMap::new();
    let cases = cases() / 10;
    for seed in 0..cases {
        let random = &mut Rng::with_seed(seed);
        let spelling =
            [Spelling::Numbers, Spelling::Constants, Spelling::Strings][random.usize(..3)];
        let case = Case::with_blocks(random, spelling);
        let mut events = whole(&case);
        for value in events.iter_mut().flat_map(|(_, event)| values_of(event)) {
            if let (&Value::Int(index), Spelling::Strings) = (&*value, spelling) {
                *value = Value::text(STRINGS[index as usize]);
            }
        }
        let truth = brute_force::violations(&case);
        let (found, _) = detect(&case, &events, Options::default());
        assert_nothing_invented(seed, &case, &found, &truth);
        for clause in [0, SERIAL, GUARDED, INVARIANT].into_iter().skip((!case.is_exact()).into()) {
            let wanted = strongest(&truth, clause);
            assert_eq!(strongest(&found, clause), wanted, "seed {seed}: {truth:?}\n{case}");
            *verdicts.entry((clause, wanted)).or_insert(0) += 1;
        }
        let (observed, _) =
            detect(&case, &events, Options { predict: false, ..Options::default() });
        assert_nothing_invented(
            seed,
            &case,
            &observed,
            &brute_force::violations_with(&case, false),
        );

        let values = events.iter_mut().flat_map(|(_, event)| values_of(event));
        values.filter(|_| random.u8(..20) == 0).for_each(|value| *value = Value::Unreadable);
        assert_nothing_invented(seed, &case, &detect(&case, &events, Options::default()).0, &truth);
    }
    assert!(
        verdicts.len() == 10 && verdicts.values().all(|&count| count >= cases / 500),
        "{verdicts:?}"
    );
}
