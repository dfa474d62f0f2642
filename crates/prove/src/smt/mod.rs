//! Formulas, their SMT-LIB text, and the solver that decides them.

mod script;
mod solver;
mod term;

pub(crate) use solver::{Answer, Solver};
pub(crate) use term::{Sort, Term, Terms};
