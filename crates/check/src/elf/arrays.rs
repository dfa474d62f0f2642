//! Follows the arithmetic that picks an element of an array, to learn the array and its step.

use rustc_hash::FxHashMap;

use crate::{
    graph::Element,
    term::{Base, Site, Term},
};

/// What one walk over a function has learnt of its sums and products.
#[derive(Default)]
pub(super) struct Arrays {
    /// For each [`Base::Computed`] that is a multiple of another value.
    multiples: FxHashMap<Site, Multiple>,
    pub(super) elements: FxHashMap<Site, Element>,
}

/// A value, as a number times some base, plus a constant.
#[derive(Clone, Copy)]
struct Multiple {
    of: Base,
    factor: i32,
}

impl Arrays {
    fn multiple(&self, term: Term) -> Multiple {
        let known =
            if let Base::Computed(site) = term.base { self.multiples.get(&site) } else { None };
        known.copied().unwrap_or(Multiple { of: term.base, factor: 1 })
    }

    /// `term` times `factor`, as the instruction at `site` works it out.
    pub(super) fn product(&mut self, term: Term, factor: i32, site: Site) -> Term {
        let own = self.multiple(term);
        self.multiples.insert(site, Multiple { factor: own.factor.wrapping_mul(factor), ..own });
        Base::Computed(site).into()
    }

    /// `start` plus `scale` times `index`, where `index` is not a known number.
    pub(super) fn sum(&mut self, start: Term, index: Term, scale: i32, site: Site) -> Term {
        let (left, right) = (self.multiple(start), self.multiple(index));
        let factor = right.factor.wrapping_mul(scale);
        if start.base == Base::Number || left.of == right.of && left.of != Base::Unknown {
            let own = if start.base == Base::Number { 0 } else { left.factor };
            self.multiples.insert(site, Multiple { factor: own.wrapping_add(factor), ..right });
            return Base::Computed(site).into();
        }
        // A compiler may put the pointer on either side, unless one side is scaled.
        let element = match (left.factor, factor) {
            (1, 1) if index.base == Base::Global => Element { parts: [index, start], stride: 0 },
            (1, 1) => Element { parts: [start, index], stride: 0 },
            (1, step) => {
                let start = start.plus(index.offset.wrapping_mul(scale).max(0) % step.max(1));
                Element { parts: [start, Term::UNKNOWN], stride: step.unsigned_abs() }
            }
            (step, 1) => Element {
                parts: [index.plus(start.offset), Term::UNKNOWN],
                stride: step.unsigned_abs(),
            },
            _ => return Term::UNKNOWN,
        };
        if !element.parts.iter().any(|part| part.may_point()) {
            return Term::UNKNOWN;
        }
        self.elements.insert(site, element);
        Base::Element(site).into()
    }
}
