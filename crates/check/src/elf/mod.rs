//! The front end for ELF files.
//!
//! `discover` lists the file's functions in an `image`, and `names` finds those that the contracts
//! name. `lift` then follows values through each function's `blocks`, and keeps its calls. The
//! instructions come from the architecture's lifter as operations that fit any processor. What the
//! functions of libraries do is told from their symbols, in `roles`, `callbacks` and
//! `containers`. `classes` reads the tables of virtual methods, from which `guesses` works.

mod arrays;
mod blocks;
mod callbacks;
mod classes;
mod containers;
mod discover;
mod doubts;
mod effects;
mod guards;
mod guesses;
mod image;
mod leaks;
mod libraries;
mod lift;
mod machine;
mod names;
mod program;
mod roles;
mod state;
mod summary;

use contractmon_core::contract::{Clause, ContractError, Contracts};
use contractmon_elf::{Binary, BinaryError, arch::lift as lifter, dwarf::Inlined};

use self::{
    classes::Classes, doubts::LibraryCall, image::Image, libraries::Libraries, names::Resolved,
};
use crate::{
    engine::{self, EngineError, Options},
    progress::Progress,
    report::{Finding, Proposal, Summary},
    verdicts,
};

/// Why a file could not be checked.
#[derive(Debug, thiserror::Error)]
pub enum CheckError {
    /// The file cannot be read, or does not fit the options.
    #[error(transparent)]
    Binary(#[from] BinaryError),
    /// A clause does not fit the file.
    #[error(transparent)]
    Contract(#[from] ContractError),
}

/// Checks the contracts on every path of an ELF program or shared library.
pub fn check(
    binary: &Binary,
    contracts: &Contracts,
    options: &Options,
) -> Result<(Vec<Finding>, Summary), CheckError> {
    let progress = Progress::start();
    let native = &contracts.native_only();
    let mut program = ElfProgram::read(binary, native)?;
    program.inlined = program.inlined_copies()?;
    let mut checked = engine::check(&program, native, options, &progress)
        .map_err(|error| in_file(binary, error))?;
    let reason = "its calls are Java methods, and this is an ELF file; check the class files";
    verdicts::add_foreign(&mut checked.summary, contracts, Clause::is_java, reason);
    Ok((checked.findings, checked.summary))
}

/// Proposes contracts for an ELF file, best first. The `lock` clauses of `contracts` say what else
/// is a lock.
pub fn infer(binary: &Binary, contracts: &Contracts) -> Result<Vec<Proposal>, CheckError> {
    let progress = Progress::start();
    let contracts = &contracts.native_only();
    let program = ElfProgram::read(binary, contracts)?;
    engine::infer(&program, contracts, &progress).map_err(|error| in_file(binary, error))
}

/// An ELF file, with what the contracts mean in it.
struct ElfProgram<'a> {
    image: Image<'a>,
    contracts: &'a Contracts,
    classes: Classes,
    libraries: Libraries,
    resolved: Resolved,
    library_calls: Vec<LibraryCall>,
    /// Left empty by `infer`, which gives no verdicts.
    inlined: Vec<Inlined>,
}

impl<'a> ElfProgram<'a> {
    fn read(binary: &'a Binary, contracts: &'a Contracts) -> Result<Self, CheckError> {
        refuse_unreadable(binary)?;
        let (image, libraries) = (discover::functions(binary), Libraries::of(binary));
        let classes = Classes::of(&image);
        let resolved = names::resolve(&image, &classes, contracts, &libraries)?;
        let library_calls = doubts::library_calls(&libraries, contracts, &resolved.variants);
        Ok(Self {
            image,
            contracts,
            classes,
            libraries,
            resolved,
            library_calls,
            inlined: Vec::new(),
        })
    }
}

fn refuse_unreadable(binary: &Binary) -> Result<(), BinaryError> {
    let is_high = |end: u64| i32::try_from(end).is_err();
    let reason = if !binary.sections.get(".text").is_some_and(|text| binary.is_code(text.start)) {
        "has no code in a .text section; give the program itself, with its section headers"
    } else if binary.segments.iter().any(|segment| is_high(segment.address + segment.file_size)) {
        "has a segment above 2 GiB, which cannot be checked"
    } else if binary.sections.contains_key(".go.buildinfo") {
        "is Go code, whose calling convention, locks and goroutines cannot be followed"
    } else {
        return binary.dwarf().map(|_| ()).map_err(|error| refusal(binary, &error.reason));
    };
    Err(refusal(binary, reason))
}

fn refusal(binary: &Binary, reason: impl Into<String>) -> BinaryError {
    BinaryError { path: binary.path.clone(), reason: reason.into() }
}

fn in_file(binary: &Binary, error: EngineError) -> CheckError {
    match error {
        EngineError::Refused(reason) => refusal(binary, reason).into(),
        EngineError::Contract(error) => error.into(),
    }
}
