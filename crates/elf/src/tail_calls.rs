//! Finds the functions that a stack has lost, because they ended in a jump to another.
//!
//! The call before a return address names the function that was called. If another is running in
//! its place, tail calls led there. They are followed from the called function on, for as long as
//! only one of its jumps can lead to the running one. This needs no debug information. Addresses
//! here are the process's.

use std::{ops::Range, sync::Arc};

use rustc_hash::{FxHashMap, FxHashSet};

use crate::{
    Binary, Module, SymbolKind,
    arch::{Architecture, Flow, Native, Operand, Outline},
    code::{self, Destination},
    flow::Body,
    unwind::rule_at,
};

/// A search that meets more functions than this takes it that they may lead anywhere.
const MAX_SEARCHED: usize = 32;
const MAX_PARTS: usize = 8;
const MAX_LOST: usize = 8;

/// A function that was called, and whose frame is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lost {
    /// It left by the jump at this address.
    AtJump(u64),
    /// It starts at this address, and left by one of several jumps.
    Somewhere(u64),
}

/// What comes before a return address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Before {
    /// A call of the function at this address.
    CallOf(u64),
    /// A call through a pointer, or code that cannot be decoded.
    Unknown,
    /// No call: the address was put on the stack by hand, as at the bottom of a fiber's.
    NoCall,
}

#[derive(Clone, Copy)]
struct Jump {
    address: u64,
    /// `None` if it goes through a pointer.
    to: Option<u64>,
}

/// A function, with the parts that the compiler moved away.
#[derive(Default)]
struct Function {
    parts: Vec<Range<u64>>,
    tail_calls: Vec<Jump>,
}

impl Function {
    fn contains(&self, address: u64) -> bool {
        self.parts.iter().any(|part| part.contains(&address))
    }
}

/// What has been read of one process's code. Each method must be given the same modules.
#[derive(Default)]
pub struct TailCalls {
    /// By where they start; `None` for what cannot be decoded.
    functions: FxHashMap<u64, Option<Arc<Function>>>,
    exports: FxHashMap<Box<str>, Option<u64>>,
}

impl TailCalls {
    /// What the instruction is whose last byte is at `code`.
    pub fn before(&mut self, modules: &[Module], code: u64) -> Before {
        let Some((index, own)) = Module::find(modules, code) else { return Before::NoCall };
        let binary = &modules[index].binary;
        let Some(body) = Body::at(binary, own) else {
            let starts_function =
                binary.function_range(own + 1).is_some_and(|range| range.start == own + 1);
            let is_no_call = starts_function || !binary.is_code(own);
            return if is_no_call { Before::NoCall } else { Before::Unknown };
        };
        let Some(call) = body.call_before(own + 1) else { return Before::NoCall };
        self.resolve(modules, index, code::destination(binary, call))
            .map_or(Before::Unknown, Before::CallOf)
    }

    /// The functions that surely ran from a call of `called` until the one around `running` took
    /// over its frame, outermost first. Some may be missing at the end.
    pub fn between(&mut self, modules: &[Module], called: u64, running: u64) -> Vec<Lost> {
        let mut lost = Vec::new();
        // A jump table may lead to a cold part, which would then seem to be another function.
        let is_in_cold_part = Module::find(modules, running).is_none_or(|(index, own)| {
            let binary = &modules[index].binary;
            binary.function_range(own).is_none_or(|range| is_part(binary, range.start))
        });
        let mut next = Some(called).filter(|_| !is_in_cold_part);
        while let Some(start) = next.filter(|_| lost.len() < MAX_LOST)
            && let Some(function) = self.function(modules, start)
            && !function.contains(running)
        {
            let mut jumps = function.tail_calls.clone();
            jumps.retain(|jump| jump.to.is_none_or(|to| self.may_lead(modules, to, running)));
            let Some(first) = jumps.first() else { break };
            let is_only = jumps.len() == 1;
            lost.push(if is_only { Lost::AtJump(first.address) } else { Lost::Somewhere(start) });
            next = first.to.filter(|_| jumps.iter().all(|jump| jump.to == first.to));
        }
        lost
    }

    fn may_lead(&mut self, modules: &[Module], from: u64, running: u64) -> bool {
        let (mut seen, mut waiting) = (FxHashSet::from_iter([from]), vec![from]);
        while let Some(start) = waiting.pop() {
            let Some(function) = self.function(modules, start) else { return true };
            if function.contains(running) || seen.len() > MAX_SEARCHED {
                return true;
            }
            for jump in &function.tail_calls {
                let Some(to) = jump.to else { return true };
                waiting.extend(seen.insert(to).then_some(to));
            }
        }
        false
    }

    fn function(&mut self, modules: &[Module], start: u64) -> Option<Arc<Function>> {
        if let Some(known) = self.functions.get(&start) {
            return known.clone();
        }
        let function = self.read_function(modules, start).map(Arc::new);
        self.functions.insert(start, function.clone());
        function
    }

    fn read_function(&mut self, modules: &[Module], start: u64) -> Option<Function> {
        let (index, own) = Module::find(modules, start)?;
        let Module { binary, bias } = &modules[index];
        let in_process = |address: u64| address.wrapping_add(*bias);
        let (mut function, mut waiting) = (Function::default(), vec![own]);
        while let Some(part) = waiting.pop() {
            if function.contains(in_process(part)) {
                continue;
            }
            let body = Body::at(binary, part).filter(|_| function.parts.len() < MAX_PARTS)?;
            function.parts.push(in_process(body.range.start)..in_process(body.range.end));
            let rules = binary.frames().rules(part);
            for instruction in &body.instructions {
                let Outline { address, next, flow, operand } = code::outline(instruction);
                // Hand-written code may run on into the next function.
                if next == body.range.end && flow == Flow::Next {
                    return None;
                }
                if !matches!(flow, Flow::Jump | Flow::ConditionalJump)
                    || matches!(operand, Operand::Destination(to) if body.range.contains(&to))
                {
                    continue;
                }
                let has_frame = rule_at(&rules, address)
                    .is_some_and(|rule| !Native::frame_use(instruction, rule).has_no_frame);
                match code::destination(binary, instruction) {
                    Destination::Local(to) if has_frame || is_part(binary, to) => waiting.push(to),
                    // With the frame still in place, it is a `switch`.
                    _ if has_frame => {}
                    to => function.tail_calls.push(Jump {
                        address: in_process(address),
                        to: self.resolve(modules, index, to),
                    }),
                }
            }
        }
        Some(function)
    }

    /// Where a call or jump in one of the modules goes, if that is certain.
    fn resolve(&mut self, modules: &[Module], from: usize, to: Destination) -> Option<u64> {
        match to {
            Destination::Local(address) => Some(address.wrapping_add(modules[from].bias)),
            Destination::Named(name) => {
                *self.exports.entry(name.into()).or_insert_with(|| only_export(modules, name))
            }
            Destination::Unknown => None,
        }
    }
}

/// Whether the code at `address` continues a function, and does not begin one.
fn is_part(binary: &Binary, address: u64) -> bool {
    let Some(range) = binary.function_range(address) else { return false };
    let rules = binary.frames().rules(address);
    let first = code::decode(binary, address..address.saturating_add(1));
    let has_frame = rule_at(&rules, address)
        .zip(first.first())
        .is_some_and(|(rule, first)| !Native::frame_use(first, rule).has_no_frame);
    range.start != address
        || has_frame
        || binary.symbols_at(address).iter().any(|symbol| symbol.name.contains(".cold"))
}

/// `None` if the loader had a choice: between files, versions or implementations.
fn only_export(modules: &[Module], name: &str) -> Option<u64> {
    let mut found = modules.iter().flat_map(|module| {
        let named = module.binary.functions().filter(|own| own.is_exported && &*own.name == name);
        named.map(|own| {
            (own.kind == SymbolKind::Function).then_some(own.address.wrapping_add(module.bias))
        })
    });
    let first = found.next()?;
    found.all(|other| other == first).then_some(first)?
}
