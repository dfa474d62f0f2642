//! The definition of returned and dropped values, and cases that are full of both.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::{
    Options, assert_nothing_invented,
    brute_force::{self, Call, Instance},
    cases,
    described::Described,
    detect,
    generate::{Atom, Case, Pattern, Term},
    generate_rules::FREE,
    whole,
};
use crate::value::Value;

pub(super) struct Lives<'a> {
    described: &'a Described,
    /// Happens-before, if it is to show hand-overs.
    before: Option<&'a Vec<Vec<bool>>>,
    outlivable: BTreeSet<usize>,
    /// The calls of the functions whose results some clause gives to a variable.
    births: Vec<&'a Call>,
}

impl Instance<'_> {
    fn since(&self, variable: usize) -> usize {
        self.bound[&variable].unwrap_or(self.first.entry)
    }

    /// Whether the spoiler was passed a value before this target's first call returned it.
    pub(super) fn is_born_after(&self, spoiler: &Self) -> bool {
        self.bound.iter().any(|(variable, birth)| {
            *birth == Some(self.first.exit)
                && spoiler.bound.get(variable) == Some(&None)
                && spoiler.first.entry < self.first.exit
        })
    }
}

impl<'a> Lives<'a> {
    pub(super) fn new(
        case: &Case,
        described: &'a Described,
        before: Option<&'a Vec<Vec<bool>>>,
    ) -> Self {
        let mut atoms = [case.target.atoms(), case.spoiler.atoms()].concat();
        atoms.extend(
            case.rules
                .iter()
                .flat_map(|own| [&own.write, &own.read, &own.shows, &own.sender, &own.receiver]),
        );
        let returns = |call: &&Call| {
            atoms.iter().any(|atom| atom.names(call.function) && atom.returned().is_some())
        };
        let births = described.calls.iter().filter(returns).collect();
        Self { described, before, outlivable: case.outlivable(), births }
    }

    /// The drops of `value` from `from` to `to`, but for the call that starts at `own`.
    fn drops(&self, value: u64, from: usize, to: usize, own: Option<usize>) -> Vec<&Call> {
        let is_between = |call: &&Call| {
            (call.function, &call.values[0]) == (FREE, &Value::Int(value))
                && (from..=to).contains(&call.entry)
                && Some(call.entry) != own
        };
        self.described.calls.iter().filter(is_between).collect()
    }

    fn drops_inside(&self, instance: &Instance, variable: usize) -> Vec<&Call> {
        let (value, last) = (instance.values[variable], instance.last);
        self.drops(value, instance.since(variable), last.exit, Some(last.entry))
    }

    pub(super) fn allows_spoiler(&self, spoiler: &Instance) -> bool {
        spoiler.bound.keys().all(|&variable| self.drops_inside(spoiler, variable).is_empty())
    }

    /// Only other threads have dropped its objects, and its thread has not got their values anew.
    pub(super) fn allows_target(&self, target: &Instance) -> bool {
        let last = target.last;
        let is_known = |birth: &Call| match birth.tid == last.tid {
            true => birth.exit <= last.exit,
            // What it was handed must not have been dropped in turn.
            false => {
                let Value::Int(value) = birth.values[2] else { return false };
                self.before.is_some_and(|before| before[last.entry][birth.exit])
                    && self.drops(value, birth.exit, last.entry, Some(last.entry)).is_empty()
            }
        };
        target.bound.keys().all(|&variable| {
            let value = Value::Int(target.values[variable]);
            let mut births = self.births.iter().filter(|birth| birth.values[2] == value);
            let anew = births.rfind(|birth| is_known(birth));
            self.drops_inside(target, variable).iter().all(|drop| {
                self.outlivable.contains(&variable)
                    && drop.tid != last.tid
                    && anew.is_none_or(|birth| birth.exit < drop.entry)
            })
        })
    }

    /// Whether the two mean the same objects by the variables that both bind.
    pub(super) fn joins(&self, target: &Instance, spoiler: &Instance) -> bool {
        let mut ends = [target.last, spoiler.last];
        ends.sort_by_key(|call| call.exit);
        let own = (ends[0].exit < ends[1].entry).then_some(ends[1].entry);
        let mut shared = target.bound.keys().filter(|own| spoiler.bound.contains_key(own));
        shared.all(|&variable| {
            let since = target.since(variable);
            if !self.drops_inside(target, variable).is_empty() {
                return (since..target.last.exit).contains(&spoiler.last.entry);
            }
            let from = since.min(spoiler.since(variable));
            self.drops(target.values[variable], from, ends[1].exit, own).is_empty()
        })
    }
}

impl Pattern {
    fn is_plain_sequence(&self) -> bool {
        match self {
            Self::Call(_) => true,
            Self::Then(first, second) => first.is_plain_sequence() && second.is_plain_sequence(),
            Self::Or(..) | Self::Repeat(..) => false,
        }
    }

    fn variables(&self) -> BTreeSet<usize> {
        self.atoms().into_iter().flat_map(Atom::variables).collect()
    }

    fn returned(&self) -> BTreeSet<usize> {
        self.atoms().into_iter().filter_map(Atom::returned).collect()
    }
}

impl Case {
    fn outlivable(&self) -> BTreeSet<usize> {
        let own = self.target.variables();
        match self.spoiler.atoms().iter().any(|atom| atom.function == FREE) {
            true => own,
            false => &(&own - &self.spoiler.variables()) | &self.target.returned(),
        }
    }

    fn has_drops(&self) -> bool {
        self.rules.as_ref().is_some_and(|rules| rules.has_drops)
    }

    /// Whether the same calls can match in two ways that differ in when a value was born. The
    /// detector follows only one, so it may give weaker evidence than there is.
    pub(super) fn has_unsure_births(&self) -> bool {
        let sides = [&self.target, &self.spoiler];
        !self.target.returned().is_empty() && !sides.iter().all(|side| side.is_plain_sequence())
            || self.has_drops() && !self.spoiler.returned().is_empty()
    }

    /// Whether the detector must find the strongest evidence there is. It need not where a newer
    /// instance may have taken the place of one that outlived its object.
    pub(super) fn is_exact(&self) -> bool {
        !self.has_unsure_births() && (!self.has_drops() || self.outlivable().is_empty())
    }

    /// A target that gets or is passed `X`, against the drop of `X`.
    pub(super) fn with_use_after_free(random: &mut Rng) -> Self {
        let mut case = std::iter::repeat_with(|| Self::with_rules(random))
            .find(Self::has_drops)
            .expect("the supply is endless");
        let call = |function, position: usize| {
            let mut terms = [Term::Any; 3];
            terms[position] = Term::Variable(0);
            Box::new(Pattern::Call(Atom::new(function, terms)))
        };
        let last = if random.u8(..4) == 0 { FREE } else { random.u32(..3) };
        case.target = Pattern::Then(call(random.u32(..3), 2 * random.usize(..2)), call(last, 0));
        case.spoiler = *call(FREE, 0);
        case
    }
}

#[test]
fn a_use_after_free_follows_its_definition() {
    let mut violated = 0;
    let cases = cases() / 20;
    for seed in 0..cases {
        let case = Case::with_use_after_free(&mut Rng::with_seed(seed));
        for predict in [true, false] {
            let truth = brute_force::violations_with(&case, predict);
            let (found, _) =
                detect(&case, &whole(&case), Options { predict, ..Options::default() });
            assert_nothing_invented(seed, &case, &found, &truth);
            let is_observed = |pairs: &super::Pairs| {
                pairs.iter().any(|(key, found)| key.0 == 0 && *found == super::Evidence::Observed)
            };
            violated += u64::from(is_observed(&truth));
            // With prediction, any hand-over ends a target, even of an object that is gone again.
            let is_missed = is_observed(&truth) && !is_observed(&found);
            assert!(predict || !is_missed, "seed {seed} missed one of {truth:?}\n{case}");
        }
    }
    assert!(violated > cases / 20, "only {violated} were violated");
}
