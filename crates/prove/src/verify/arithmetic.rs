//! Java's integer operations, on mathematical integers.

use contractmon_classfile::{Arithmetic, Comparison, Kind, Type};

use crate::smt::{Sort, Term, Terms};

/// The least and the greatest value of an integer type.
pub(super) fn range(ty: Type<'_>) -> Option<(i128, i128)> {
    let signed = |bits: u32| Some((-(1 << (bits - 1)), (1 << (bits - 1)) - 1));
    match ty {
        Type::Boolean => Some((0, 1)),
        Type::Char => Some((0, 0xffff)),
        Type::Byte => signed(8),
        Type::Short => signed(16),
        Type::Int => signed(32),
        Type::Long => signed(64),
        _ => None,
    }
}

pub(super) const OBJECT: Type<'static> = Type::Object("java/lang/Object");

pub(super) fn type_of(kind: Kind) -> Type<'static> {
    match kind {
        Kind::Int => Type::Int,
        Kind::Long => Type::Long,
        Kind::Float => Type::Float,
        Kind::Double => Type::Double,
        Kind::Reference => OBJECT,
        Kind::Byte => Type::Byte,
        Kind::Char => Type::Char,
        Kind::Short => Type::Short,
    }
}

pub(super) fn compare<'a>(a: Term<'a>, comparison: Comparison, b: Term<'a>) -> Term<'a> {
    match comparison {
        Comparison::Eq => a.equals(b),
        Comparison::Ne => a.equals(b).not(),
        Comparison::Lt => a.lt(b),
        Comparison::Ge => b.le(a),
        Comparison::Gt => b.lt(a),
        Comparison::Le => a.le(b),
    }
}

/// The integers of one type.
#[derive(Clone, Copy)]
pub(super) struct Integers<'a> {
    terms: &'a Terms,
    low: i128,
    high: i128,
}

impl<'a> Integers<'a> {
    pub(super) fn of(terms: &'a Terms, ty: Type<'_>) -> Option<Self> {
        range(ty).map(|(low, high)| Self { terms, low, high })
    }

    fn modulus(self) -> Term<'a> {
        self.terms.int(self.high - self.low + 1)
    }

    pub(super) fn fits(self, value: Term<'a>) -> Term<'a> {
        value.between(self.low, self.high)
    }

    /// What is left of any integer when it is cut down to this type.
    pub(super) fn wrap(self, value: Term<'a>) -> Term<'a> {
        let low = self.terms.int(self.low);
        self.fits(value).choose(value, value.minus(low).modulo(self.modulus()).plus(low))
    }

    /// The result of `+`, `-`, `*` or `/` before it wraps. Other operations cannot overflow.
    pub(super) fn exact(self, a: Term<'a>, operation: Arithmetic, b: Term<'a>) -> Option<Term<'a>> {
        let zero = self.terms.int(0);
        match operation {
            Arithmetic::Add => Some(a.plus(b)),
            Arithmetic::Sub => Some(a.minus(b)),
            Arithmetic::Mul => Some(a.times(b)),
            Arithmetic::Div => {
                Some(zero.le(a).choose(a.over(b), zero.minus(zero.minus(a).over(b))))
            }
            _ => None,
        }
    }

    /// The result as Java computes it. The divisor is not zero.
    pub(super) fn apply(self, a: Term<'a>, operation: Arithmetic, b: Term<'a>) -> Term<'a> {
        let bits = (self.high - self.low + 1).ilog2();
        let power = b.constant().map(|by| self.terms.int(1_i128 << by.rem_euclid(bits.into())));
        match (operation, self.exact(a, operation, b), power) {
            // A sum is at most one turn out of range, which spares the solver a remainder.
            (Arithmetic::Add | Arithmetic::Sub, Some(sum), _) => {
                let from_below = sum.at_least(self.low).choose(sum, sum.plus(self.modulus()));
                sum.at_least(self.high + 1).choose(sum.minus(self.modulus()), from_below)
            }
            (_, Some(exact), _) => self.wrap(exact),
            (Arithmetic::Rem, ..) => self.remainder(a, b),
            (Arithmetic::Shl, _, Some(power)) => self.wrap(a.times(power)),
            (Arithmetic::Shr, _, Some(power)) => a.over(power),
            (Arithmetic::UShr, _, Some(power)) => {
                self.wrap(a.at_least(0).choose(a, a.plus(self.modulus())).over(power))
            }
            (Arithmetic::And, ..) => self.and(a, b),
            (Arithmetic::Or, ..) => a.plus(b).minus(self.and(a, b)),
            (Arithmetic::Xor, ..) => a.plus(b).minus(self.and(a, b).times(self.terms.int(2))),
            _ => self.approximate("a shift by a variable distance"),
        }
    }

    /// The first two cases are those of a ring's index, and keep its arithmetic linear.
    fn remainder(self, a: Term<'a>, b: Term<'a>) -> Term<'a> {
        let zero = self.terms.int(0);
        let general = zero.le(a).choose(a.modulo(b), zero.minus(zero.minus(a).modulo(b)));
        let one_turn = b.le(a).and(a.lt(b.plus(b))).choose(a.minus(b), general);
        zero.le(a).and(a.lt(b)).choose(a, one_turn)
    }

    fn and(self, a: Term<'a>, b: Term<'a>) -> Term<'a> {
        let is_mask = |term: Term<'a>| term.constant().filter(|&it| it >= 0 && it & (it + 1) == 0);
        if let Some((a, b)) = a.constant().zip(b.constant()) {
            return self.terms.int(a & b);
        } else if let Some((value, mask)) =
            is_mask(b).map(|m| (a, m)).or(is_mask(a).map(|m| (b, m)))
        {
            return value.modulo(self.terms.int(mask + 1));
        }
        let result = self.approximate("a bitwise operation");
        let is_within =
            |bound: Term<'a>| bound.at_least(0).implies(result.at_least(0).and(result.le(bound)));
        let or = a.plus(b).minus(result);
        let are_bits = a.between(0, 1).and(b.between(0, 1));
        result.with_axiom(self.terms.all([
            self.fits(result),
            is_within(a),
            is_within(b),
            self.fits(a).and(self.fits(b)).implies(self.fits(or).and(self.fits(or.minus(result)))),
            are_bits.implies(result.equals(a.plus(b).is(2).as_int())),
        ]))
    }

    fn approximate(self, what: &str) -> Term<'a> {
        let result = self.terms.unknown(Sort::Int, Some(format!("{what} is only approximated")));
        result.with_axiom(self.fits(result))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn int_operations_agree_with_twos_complement() {
        let terms = Terms::default();
        let ints = Integers::of(&terms, Type::Int).unwrap();
        let samples = [i32::MIN, i32::MIN + 1, -33, -7, -1, 0, 1, 2, 7, 13, 31, 32, 255, i32::MAX];
        for (a, b) in samples.into_iter().flat_map(|a| samples.map(|b| (a, b))) {
            let mut expected = vec![
                (Arithmetic::Add, a.wrapping_add(b)),
                (Arithmetic::Sub, a.wrapping_sub(b)),
                (Arithmetic::Mul, a.wrapping_mul(b)),
                (Arithmetic::Shl, a.wrapping_shl(b as u32)),
                (Arithmetic::Shr, a.wrapping_shr(b as u32)),
                (Arithmetic::UShr, (a as u32).wrapping_shr(b as u32) as i32),
                (Arithmetic::And, a & b),
                (Arithmetic::Or, a | b),
                (Arithmetic::Xor, a ^ b),
            ];
            if b != 0 {
                expected.push((Arithmetic::Div, a.wrapping_div(b)));
                expected.push((Arithmetic::Rem, a.wrapping_rem(b)));
            }
            for (operation, value) in expected {
                let got = ints.apply(terms.int(a), operation, terms.int(b)).constant();
                assert_eq!(got, Some(value.into()), "{a} {operation:?} {b}");
            }
        }
    }
}
