//! Places the values of a function that has no debug information, by its symbol, its code and the
//! `fn` line.

use contract_common::arch::register;
use contractmon_core::contract::{Leaf, Type};

use super::{
    Caveat, Obstacle, Placed, Placement, Request, Subject,
    mangled::{self, Declaration, Kind, Language, ResultHint},
    parts,
    usage::{Returns, Usage},
};
use crate::{
    arch::convention::ARGUMENT_REGISTERS,
    dwarf::{Allocator, Word},
};

/// Whether the first register is the address of the result.
#[derive(Clone, Copy, Debug, PartialEq)]
enum HiddenPointer {
    No,
    Perhaps,
    Yes,
}

pub(super) fn place(subject: &Subject, request: &Request) -> Placement {
    if subject.is_clone {
        let lost = Placed::unreadable(Obstacle::Specialised);
        let is_kept = request.compares_result
            && super::usage::is_result_taken(subject.binary, subject.address);
        let result = if is_kept {
            in_registers(request)
        } else {
            Placed::unreadable(Obstacle::ResultDropped)
        };
        let placement = Placement { arguments: vec![lost; request.count()], result, caveat: None };
        return with_parts(placement, request, 0);
    }
    let language =
        if request.counts_registers { Language::C } else { mangled::language(subject.symbol) };
    let declaration =
        if let Language::Cpp(declaration) = &language { Some(declaration) } else { None };
    let mut hidden = if request.counts_registers {
        HiddenPointer::No
    } else {
        hidden_pointer(subject.usage(), declaration, &request.declared_result())
    };
    // At its highest level LLVM stops a private function from returning the pointer. What is left
    // is a function that reads one object and only writes another.
    let usage = subject.usage();
    if hidden == HiddenPointer::No
        && matches!(language, Language::Rust)
        && !subject.is_global
        && usage.writes_first
        && !usage.inspects_first
        && usage.inspects_second
        && request.declared_result() == Type::default()
    {
        hidden = HiddenPointer::Perhaps;
    }

    // A contract may count the pointer itself, with a first `_` in its calls or in its `fn` line.
    let named =
        declaration.map(|own| own.parameters.len() + usize::from(own.has_this != Some(false)));
    let in_calls = request.compared.len();
    let has_extra =
        named.is_some_and(|named| in_calls > named) && declaration.is_some_and(is_exact);
    let calls_count_it = hidden != HiddenPointer::No && (!request.compares(0) || has_extra);
    let visible = in_calls.max(named.unwrap_or(0));
    let line = request.signature.map_or(&[][..], |signature| &signature.parameters);
    let only_line_counts_it = hidden != HiddenPointer::No
        && !calls_count_it
        && line.len() == visible + 1
        && line[0] == Type::default();
    if only_line_counts_it {
        hidden = HiddenPointer::Yes;
    }
    let layout = Layout {
        request,
        usage: subject.usage(),
        line: &line[usize::from(only_line_counts_it)..],
        skips_pointer: hidden == HiddenPointer::Yes && !calls_count_it,
        counts_pointer: hidden == HiddenPointer::Yes && calls_count_it,
    };
    let mut arguments = match &language {
        Language::C => layout.by_kinds(&[]),
        Language::Cpp(declaration) => layout.by_declaration(declaration),
        Language::Rust => layout.in_rust(),
    };

    let is_private = match language {
        Language::Rust => !subject.is_global,
        Language::Cpp(_) => {
            ["_ZL", "_ZN12_GLOBAL__N"].iter().any(|start| subject.symbol.starts_with(start))
        }
        Language::C => false,
    };
    if is_private && let Some(obstacle) = layout.dropped_arguments(&arguments) {
        arguments.fill(Placed::unreadable(obstacle));
    }

    let mut caveat = None;
    if hidden == HiddenPointer::Perhaps && !calls_count_it {
        // If the first is the result's address after all, it matches nothing in another thread.
        let types = (0..visible).map(|position| request.declared(position)).collect();
        let obstacle = Obstacle::MayHideResult { parameters: types };
        let is_harmless =
            arguments[0].value_type.loads.is_empty() && !arguments[0].value_type.leaf.is_text();
        arguments[usize::from(is_harmless)..].fill(Placed::unreadable(obstacle.clone()));
        caveat = Some(Caveat::Unsure(obstacle));
    } else if layout.counts_pointer
        && !has_extra
        && line.is_empty()
        && request.compared.contains(&true)
    {
        caveat = Some(Caveat::FirstIsHiddenPointer);
    }
    let result = match hidden {
        HiddenPointer::Yes => Placed::behind_result(request.declared_result()),
        HiddenPointer::Perhaps if request.declared_result() == Type::default() => {
            let parameters = (0..visible).map(|position| request.declared(position)).collect();
            Placed::unreadable(Obstacle::MayHideResult { parameters })
        }
        _ => in_registers(request),
    };
    with_parts(Placement { arguments, result, caveat }, request, usize::from(only_line_counts_it))
}

/// The `fn` line has `skipped` positions before the first of the calls.
fn with_parts(mut placement: Placement, request: &Request, skipped: usize) -> Placement {
    for (position, placed) in placement.arguments.iter_mut().enumerate() {
        parts::undescribed(placed, request.part(Some(position + skipped)));
    }
    parts::undescribed(&mut placement.result, request.part(None));
    placement
}

fn in_registers(request: &Request) -> Placed {
    let words = vec![Word::Register(register::RAX), Word::Register(register::RDX)];
    Placed::new(words, request.declared_result(), &Obstacle::Unrecorded)
}

/// Whether the name tells how many registers the parameters take.
fn is_exact(declaration: &Declaration) -> bool {
    !declaration.is_variadic && !declaration.parameters.contains(&Kind::Opaque)
}

/// The most integer registers that the parameters can take, without `this`.
fn most_registers(declaration: &Declaration) -> usize {
    let each = declaration.parameters.iter().map(|kind| match kind {
        Kind::Float => 0,
        Kind::Integer(_) | Kind::Address => 1,
        Kind::Opaque => 2,
    });
    if declaration.is_variadic { ARGUMENT_REGISTERS.len() } else { each.sum() }
}

fn hidden_pointer(
    usage: &Usage,
    declaration: Option<&Declaration>,
    declared: &Type,
) -> HiddenPointer {
    let hint = declaration.map_or(ResultHint::Unsaid, |declaration| declaration.result);
    let reads_extra = declaration.is_some_and(|own| {
        usage.registers_read() > most_registers(own) + usize::from(own.has_this != Some(false))
    });
    let builds_object =
        usage.returns == Returns::FirstRegister && usage.fills_first && !usage.inspects_first;
    let is_string = *declared == Type { loads: Vec::new(), leaf: Leaf::StdString };
    match hint {
        ResultHint::Plain => HiddenPointer::No,
        ResultHint::Object => HiddenPointer::Yes,
        _ if usage.returns == Returns::SomethingElse => HiddenPointer::No,
        _ if reads_extra => HiddenPointer::Yes,
        _ if builds_object && (hint == ResultHint::MayBeObject || is_string) => HiddenPointer::Yes,
        // The `fn` line says that a number comes back.
        _ if *declared != Type::default() && !is_string => HiddenPointer::No,
        _ if builds_object => HiddenPointer::Perhaps,
        ResultHint::MayBeObject if usage.fills_first && !usage.inspects_first => {
            HiddenPointer::Perhaps
        }
        _ => HiddenPointer::No,
    }
}

struct Layout<'a> {
    request: &'a Request<'a>,
    usage: &'a Usage,
    /// The types of the `fn` line, one for each position in a call.
    line: &'a [Type],
    /// There is a hidden pointer, and the contract leaves it out.
    skips_pointer: bool,
    /// There is one, and it is the contract's first position.
    counts_pointer: bool,
}

impl Layout<'_> {
    /// The number of positions, of which a `_` that only the `fn` line has is not one.
    fn count(&self) -> usize {
        self.request.compared.len().max(self.line.len())
    }

    fn hidden_registers(&self) -> usize {
        usize::from(self.skips_pointer || self.counts_pointer)
    }

    /// Keeps what is the same for a method and for a plain function, unless it is known which it is.
    fn by_declaration(&self, declaration: &Declaration) -> Vec<Placed> {
        let [plain, method] = [0, 1].map(|this| {
            let leading =
                vec![Kind::Integer(Leaf::POINTER); this + usize::from(self.counts_pointer)];
            self.by_kinds(&[leading, declaration.parameters.clone()].concat())
        });
        let needs_this = self.usage.registers_read()
            > most_registers(declaration) + self.hidden_registers()
            || is_exact(declaration)
                && self.count() > declaration.parameters.len() + self.hidden_registers();
        match declaration.has_this.or(needs_this.then_some(true)) {
            Some(true) => method,
            Some(false) => plain,
            None => {
                let common = |(plain, method): (Placed, Placed)| match (&plain.words, &method.words)
                {
                    _ if plain == method => plain,
                    // A whole register serves for either type.
                    (Ok(one), Ok(other)) if one == other => {
                        Placed { value_type: Type::default(), ..plain }
                    }
                    _ => Placed::unreadable(Obstacle::Uncounted),
                };
                plain.into_iter().zip(method).map(common).collect()
            }
        }
    }

    /// `kinds` are what the symbol says of the first positions.
    fn by_kinds(&self, kinds: &[Kind]) -> Vec<Placed> {
        let mut rest = Allocator::default();
        rest.take(usize::from(self.skips_pointer), 0);
        // Whoever wrote a `fn` line, or more positions than there are parameters, counted registers.
        let is_counted = !self.line.is_empty() || self.count() > kinds.len();
        let mut kinds = kinds.iter().copied();
        let placed = (0..self.count()).map(|position| {
            let mut declared = self.line.get(position).cloned().unwrap_or_default();
            let kind = kinds.next();
            match kind {
                Some(Kind::Opaque) if is_counted => kinds.by_ref().for_each(drop),
                Some(Kind::Opaque) => {
                    let own = Placed::next(&mut rest, declared, &Obstacle::Uncounted);
                    rest.lose();
                    let is_sure = kinds.len() == 0 && self.is_last_register_read(&own);
                    return if is_sure { own } else { Placed::unreadable(Obstacle::Uncounted) };
                }
                Some(Kind::Integer(_)) if super::is_pair(&declared) => drop(kinds.next()),
                _ if declared != Type::default() => {}
                Some(Kind::Integer(leaf)) => declared.leaf = leaf,
                Some(Kind::Float) => declared.leaf = Leaf::Float,
                Some(Kind::Address) | None => {}
            }
            let is_untyped_object = kind == Some(Kind::Address) && declared == Type::default();
            let own = Placed::next(&mut rest, declared, &Obstacle::Uncounted);
            if is_untyped_object { Placed::unreadable(Obstacle::Compound) } else { own }
        });
        placed.collect()
    }

    /// A last parameter takes one register if the code reads that one and none after it.
    fn is_last_register_read(&self, placed: &Placed) -> bool {
        let last = self.usage.registers_read().checked_sub(1);
        last.is_some_and(|last| placed.words == Ok(vec![Word::Register(ARGUMENT_REGISTERS[last])]))
    }

    /// How many registers the values up to the last one placed take.
    fn registers_taken(placed: &[Placed]) -> usize {
        let words = placed.iter().flat_map(|own| own.words.iter().flatten());
        let count = |word: &Word| {
            let index = ARGUMENT_REGISTERS.iter().position(|&own| *word == Word::Register(own));
            index.map_or(ARGUMENT_REGISTERS.len(), |index| index + 1)
        };
        words.map(count).max().unwrap_or(0)
    }

    /// LLVM drops a private function's unused and constant arguments and moves the others up, which
    /// shows only in how few registers the code reads. One that it leaves for a function that it
    /// calls may be an argument or not, and a `fn` line says that it is.
    fn dropped_arguments(&self, placed: &[Placed]) -> Option<Obstacle> {
        let mut unread = self.usage.registers_read()..Self::registers_taken(placed);
        if unread.is_empty() {
            None
        } else if unread.any(|index| !self.usage.may_use(index)) {
            Some(Obstacle::Unrecorded)
        } else {
            self.line.is_empty().then_some(Obstacle::Uncounted)
        }
    }

    /// Rust gives a value no register, or one, or two. Without a `fn` line, the code must read no
    /// more than the contract accounts for, and a value that it skips could be of any of these.
    fn in_rust(&self) -> Vec<Placed> {
        let mut placed = self.by_kinds(&[]);
        if !self.line.is_empty() {
            return placed;
        }
        let first = usize::from(self.counts_pointer);
        let sure = if self.usage.registers_read() > Self::registers_taken(&placed) {
            // The first value is in the first register, and one that is compared takes just that.
            first + 1 + usize::from(self.request.compares(first))
        } else {
            let skipped = (first + 1..placed.len()).find(|&own| !self.request.compares(own));
            skipped.unwrap_or(placed.len())
        };
        placed.iter_mut().skip(sure).for_each(|own| *own = Placed::unreadable(Obstacle::Uncounted));
        placed
    }
}
