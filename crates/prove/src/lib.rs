//! Proves that a Java class keeps its lock discipline and its invariants, in every run.
//!
//! The method is that of VeriCool (Smans, Jacobs and Piessens). Each thread has a set of locations
//! that it may use, and no two such sets overlap, so there is no data race. A lock holds a set too,
//! its footprint, and lends it to the thread that takes it. Other threads then matter only where a
//! lock is taken, and each method can be proved alone, as if it were sequential.
//!
//! The parts, in the order in which [`prove`] uses them:
//!
//! - `spec` parses the `class` blocks of the contracts.
//! - `program` indexes the classes, and `model` says which lock protects what.
//! - `verify` executes each method symbolically, and `smt` puts its goals to Z3.
//! - `verdicts` gathers the results by class, and [`report`] writes them.
#![warn(missing_docs)]

mod graph;
mod jdk;
mod model;
mod program;
pub mod report;
mod smt;
mod spec;
mod verdicts;
mod verify;

use std::{cell::RefCell, path::PathBuf, thread, time::Duration};

use contractmon_classfile::Class;
use contractmon_core::contract::{ContractError, java::ClassBlock};
use wildmatch::WildMatch;

use crate::{
    model::Model,
    program::{ClassRef, Program, simple_name},
    report::{Finding, Summary},
    smt::{Solver, Terms},
    spec::ClassSpec,
    verify::Prover,
};

/// A read of the heap recurses once for each change before it. Only the part in use takes memory.
const STACK_BYTES: usize = 1 << 29;

/// How to prove.
#[derive(Clone, Debug)]
pub struct Options {
    /// Z3, or a program that behaves like it.
    pub solver: PathBuf,
    /// The time limit for each query.
    pub timeout: Duration,
    /// Takes it on trust that `+`, `-`, `*` and `/` never overflow.
    pub assume_no_overflow: bool,
    /// Globs of classes to prove beside those that have a block.
    pub classes: Vec<String>,
}

/// Is told of each class as its proof starts: its number from 1, how many there are, and its name.
pub type Progress<'a> = &'a mut (dyn FnMut(usize, usize, &str) + Send);

/// Why nothing could be proved or refuted.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A `class` block is wrong.
    #[error(transparent)]
    Contract(#[from] ContractError),
    /// The solver does not work.
    #[error("cannot run the solver {}: {problem}; install Z3 (`apt install z3`), or name it with --solver", program.display())]
    Solver {
        /// The program that was tried.
        program: PathBuf,
        /// What went wrong.
        problem: String,
    },
    /// A glob of [`Options::classes`] fits no class.
    #[error("--class {0} fits none of the classes given")]
    NoSuchClass(String),
    /// No class has a block, a `@GuardedBy` field, or a field that it uses under its lock.
    #[error(
        "nothing to prove: no class has a `class` block or a @GuardedBy field, or uses a field under a lock of its own; name one with --class"
    )]
    NothingToProve,
    /// The thread that proves could not be started.
    #[error("cannot start a thread: {0}")]
    Thread(#[from] std::io::Error),
}

/// Proves the classes that `blocks` and the options name. If they name none, it proves every class
/// that has a `@GuardedBy` field or uses a field under its own lock.
pub fn prove(
    classes: &[Class],
    blocks: &[ClassBlock],
    options: &Options,
    progress: Progress<'_>,
) -> Result<(Vec<Finding>, Summary), Error> {
    thread::scope(|scope| {
        let builder = thread::Builder::new().stack_size(STACK_BYTES);
        let worker =
            builder.spawn_scoped(scope, || prove_here(classes, blocks, options, progress))?;
        worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn prove_here(
    classes: &[Class],
    blocks: &[ClassBlock],
    options: &Options,
    progress: Progress<'_>,
) -> Result<(Vec<Finding>, Summary), Error> {
    let (terms, program) = (Terms::default(), Program::new(classes));
    let specs = parse_blocks(&program, blocks)?;
    let mut subjects = named_classes(&program, &specs, options)?;
    let solver = RefCell::new(Solver::start(options.solver.clone(), options.timeout)?);
    let is_automatic = subjects.is_empty();
    if is_automatic {
        subjects = program.classes.iter().copied().filter(|&it| Model::has_locking(it)).collect();
    }

    // Constructors come first, since they tell which fields hold the halves of a read-write lock.
    let mut draft = Model::bare(&program, subjects.clone(), &specs);
    draft.is_survey = true;
    let stores =
        Prover::new(&program, &draft, &terms, options, &solver).survey(|it| it.is_initializer());
    draft.learn_stores(&program, &stores);
    let survey = Prover::new(&program, &draft, &terms, options, &solver).survey(|_| true);
    if is_automatic {
        subjects.retain(|&it| Model::is_annotated(it) || survey.shows_discipline(&draft, it));
    }
    if subjects.is_empty() {
        return Err(Error::NothingToProve);
    }

    let mut model = Model::bare(&program, subjects, &specs);
    model.learn_stores(&program, &survey);
    model.declare(&program)?;
    model.propose(&survey);
    model.declare_invariants(&program)?;
    let prover = Prover::new(&program, &model, &terms, options, &solver);
    prover.learn_facts();
    let (findings, mut summary) = verdicts::gather(&program, &model, &prover, progress)?;
    summary.assume_no_overflow = options.assume_no_overflow;
    summary.queries = solver.borrow().queries;
    Ok((findings, summary))
}

/// Several blocks of one class add up.
fn parse_blocks<'a>(
    program: &Program<'a>,
    blocks: &[ClassBlock],
) -> Result<Vec<(ClassRef<'a>, ClassSpec)>, ContractError> {
    let mut specs: Vec<(ClassRef<'a>, ClassSpec)> = Vec::new();
    for block in blocks {
        let is_it =
            |class: &ClassRef<'a>| class.name.replace('$', ".") == block.name.replace('$', ".");
        let Some(class) = program.classes.iter().copied().find(is_it) else {
            let similar = program.classes.iter().find(|it| it.is_called(simple_name(&block.name)));
            let hint = similar.map(|it| format!("did you mean {}?", it.name)).unwrap_or_default();
            return Err(block
                .place
                .error(format!("{} is not among the classes given", block.name), hint));
        };
        let index = specs.iter().position(|(each, _)| *each == class).unwrap_or_else(|| {
            specs.push((class, ClassSpec::default()));
            specs.len() - 1
        });
        spec::parse(&block.body, &mut specs[index].1)?;
    }
    Ok(specs)
}

fn named_classes<'a>(
    program: &Program<'a>,
    specs: &[(ClassRef<'a>, ClassSpec)],
    options: &Options,
) -> Result<Vec<ClassRef<'a>>, Error> {
    let mut named: Vec<_> = specs.iter().map(|&(class, _)| class).collect();
    for text in &options.classes {
        let glob = WildMatch::new(text);
        let fits = |class: &ClassRef<'a>| glob.matches(&class.name) || class.is_called(text);
        let mut fitting: Vec<_> = program.classes.iter().copied().filter(fits).collect();
        if fitting.is_empty() {
            return Err(Error::NoSuchClass(text.clone()));
        }
        fitting.retain(|class| !named.contains(class));
        named.append(&mut fitting);
    }
    Ok(named)
}
