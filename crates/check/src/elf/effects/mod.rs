//! What functions do to their arguments, and which calls depend on which, for `infer`.
//!
//! `walk` follows each `value` through one function, and `branches` says which calls its branches
//! decide. Callees are summarised when first met, in the file or in the library that defines them.
//! Where there is no code to read, `by_name` judges.

mod branches;
mod by_name;
mod value;
mod walk;

use std::cell::{Cell, OnceCell, RefCell};

use contractmon_core::contract::short_name;
use contractmon_elf::{
    SymbolKind,
    arguments::{self, Request},
    runtime,
};
use rustc_hash::FxHashMap;

pub(super) use self::by_name::is_housekeeping;
use self::{value::Value, walk::Walk};
use super::{
    blocks, discover,
    image::Image,
    libraries::{Libraries, LibraryIndex},
    lifter::{self, ARGUMENT_REGISTERS},
};
use crate::{
    behaviour::{Access, Behaviour, Dependence},
    role::Role,
    term::FunctionIndex,
};

/// Callees are summarised by recursion, and a file must not decide how deep that goes.
const MAX_DEPTH: usize = 48;
/// Floating-point parameters take no argument register, so a position can be this far on.
const MAX_POSITION: usize = 14;

/// A library, or `None` for the file itself.
type Module = Option<LibraryIndex>;

/// What a caller needs to know of a function.
#[derive(Clone, Copy, Default)]
struct Summary {
    accesses: [Access; ARGUMENT_REGISTERS],
    /// A bit for each argument that it hands to a call that cannot be followed.
    handed_on: u8,
    /// A bit for each register that it leaves alone. Gcc keeps values in those.
    preserved: u64,
    result: Value,
    never_returns: bool,
}

impl Summary {
    /// A function that may use any argument, and is not seen to touch an object.
    fn inert() -> Self {
        let accesses = [Access { is_used: true, ..Access::default() }; ARGUMENT_REGISTERS];
        Self { accesses, ..Self::default() }
    }

    /// A function of which nothing is known.
    fn unknown() -> Self {
        Self { handed_on: u8::MAX, ..Self::inert() }
    }
}

pub(super) struct Effects<'a> {
    own: &'a Image<'a>,
    libraries: &'a Libraries,
    /// For each library. One that is never called is never decoded.
    images: Vec<OnceCell<Image<'a>>>,
    /// The library and address of each exported function, as the loader would choose.
    exports: FxHashMap<&'a str, (LibraryIndex, u64)>,
    summaries: RefCell<FxHashMap<(Module, FunctionIndex), Summary>>,
    depth: Cell<usize>,
}

impl<'a> Effects<'a> {
    pub(super) fn new(own: &'a Image<'a>, libraries: &'a Libraries) -> Self {
        let mut exports = FxHashMap::default();
        for (library, binary) in libraries.found.iter().enumerate() {
            let is_code = |kind| kind == SymbolKind::Function || kind == SymbolKind::Indirect;
            for symbol in binary.symbols.iter().filter(|own| own.is_exported && is_code(own.kind)) {
                exports.entry(&*symbol.name).or_insert((library, symbol.address));
            }
        }
        let images = libraries.found.iter().map(|_| OnceCell::new()).collect();
        Self { own, libraries, images, exports, summaries: RefCell::default(), depth: Cell::new(0) }
    }

    fn image(&self, module: Module) -> &Image<'a> {
        module.map_or(self.own, |library| {
            self.images[library].get_or_init(|| discover::functions(&self.libraries.found[library]))
        })
    }

    fn summary(&self, module: Module, function: FunctionIndex) -> Summary {
        if let Some(&known) = self.summaries.borrow().get(&(module, function)) {
            return known;
        }
        if self.depth.get() == MAX_DEPTH {
            return Summary::unknown();
        }
        // A recursive call adds nothing to what the function does anyway.
        self.summaries.borrow_mut().insert((module, function), Summary::inert());
        self.depth.update(|depth| depth + 1);
        let summary = self.summarise(module, function);
        self.depth.update(|depth| depth - 1);
        self.summaries.borrow_mut().insert((module, function), summary);
        summary
    }

    fn summarise(&self, module: Module, index: FunctionIndex) -> Summary {
        let image = self.image(module);
        let function = image.function(index);
        let name = function.symbols.first().map(|_| short_name(&image.name(index)));
        let name = name.unwrap_or_default();
        match function.role {
            Role::Plain | Role::Constructs | Role::ConstructsChild => {}
            role => {
                return Summary { never_returns: role == Role::NeverReturns, ..Summary::inert() };
            }
        }
        if let Some(known) = by_name::in_c_library(&name) {
            return known;
        }
        if !function.code.is_empty() {
            return by_name::amend(&name, self.walk(module, index).summary);
        }
        let Some(&(library, address)) =
            function.symbols.first().and_then(|own| self.exports.get(own))
        else {
            return by_name::guess(&name);
        };
        // What the C library does lies in system calls and hand-written loops.
        if runtime::is_c_library(&self.libraries.found[library]) {
            return Summary::inert();
        }
        match self.image(Some(library)).by_address.get(&address) {
            Some(&defined) => Summary { preserved: 0, ..self.summary(Some(library), defined) },
            None => by_name::guess(&name),
        }
    }

    fn walk(&self, module: Module, function: FunctionIndex) -> Walk {
        let image = self.image(module);
        let blocks =
            blocks::of(image, function, |callee| self.summary(module, callee).never_returns);
        walk::through(image, &blocks, &|callee| self.summary(module, callee))
    }
}

impl Behaviour for Effects<'_> {
    fn accesses(&self, function: FunctionIndex) -> Vec<Access> {
        self.summary(None, function).accesses.into()
    }

    fn dependences(&self, function: FunctionIndex) -> Vec<Dependence> {
        branches::dependences(&self.walk(None, function))
    }

    fn position(&self, function: FunctionIndex, argument: usize) -> Option<usize> {
        let code = &self.own.function(function).code;
        if code.is_empty() {
            return Some(argument);
        }
        (0..MAX_POSITION).find(|&position| {
            let compared = Vec::from_iter((0..=position).map(|own| own == position));
            let request = Request { compared: &compared, ..Request::default() };
            arguments::place(self.own.binary, code.start, &request).is_ok_and(|placement| {
                let words =
                    placement.arguments.get(position).and_then(|own| own.words.as_ref().ok());
                words.and_then(|words| lifter::argument_index(*words.first()?)) == Some(argument)
            })
        })
    }
}
