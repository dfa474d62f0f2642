//! Unwinds the copies of stacks that calls bring, and gives each chain of callers a site.
//!
//! The chains form a tree, whose roots are the watched functions and the jumps to them. Each node
//! knows how to step to the next caller, so a chain that was seen before costs one lookup a frame.
//! A chain is named only once, when a call first ends there.

use std::collections::hash_map::Entry;

use contract_common::{Hint, STACK_BYTES, Stack, Top};
use contractmon_core::trace::{Frame, Location, SiteId};
use contractmon_elf::{
    Module, runtime,
    tail_calls::{Before, Lost, TailCalls},
    unwind::{Registers, SAVED_BYTES, Stepping},
};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Context;

const MAX_DEPTH: u32 = 64;
/// Recursion can make ever new chains. Beyond this many nodes they are cut short.
const MAX_NODES: usize = 1 << 16;
/// A top that shows fewer callers than this needs a second piece.
const FEW_CALLERS: u32 = 5;

/// A call, as far as the record of its entry and the thread's earlier records tell.
#[derive(Clone, Copy)]
pub(super) struct Call {
    /// The address of its return address.
    pub(super) frame: u64,
    pub(super) return_address: u64,
    pub(super) start: Start,
    /// The probe is so early in the function that the frame pointer is still the caller's.
    pub(super) keeps_frame_pointer: bool,
}

/// The inner end of a chain.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Start {
    /// The watched function, which begins at this address.
    Callee(u64),
    /// A probe saw the jump to it at this address.
    Jump(u64),
}

/// What was copied of a stack.
pub(super) struct Pieces<'a> {
    frame_pointer: Option<u64>,
    /// From the call's frame on.
    near: &'a [u8],
    far: &'a [u8],
    far_offset: u64,
    is_top: bool,
}

impl<'a> Pieces<'a> {
    pub(super) const NONE: Self =
        Self { frame_pointer: None, near: &[], far: &[], far_offset: 0, is_top: false };

    pub(super) fn of_top(top: &'a Top) -> Self {
        Self {
            frame_pointer: Some(top.frame_pointer),
            near: top.near.get(..top.near_length as usize).unwrap_or_default(),
            far: if top.far_offset == 0 { &[] } else { &top.far },
            far_offset: top.far_offset.into(),
            is_top: true,
        }
    }

    pub(super) fn of_stack(stack: &'a Stack) -> Self {
        let near = stack.bytes.get(..stack.length as usize).unwrap_or_default();
        Self { frame_pointer: Some(stack.frame_pointer()), near, ..Self::NONE }
    }

    /// Whether it has a piece from beyond the end of a whole copy.
    pub(super) fn reaches_beyond_copy(&self) -> bool {
        self.far_offset + self.far.len() as u64 > STACK_BYTES as u64
    }

    #[inline]
    fn word(&self, offset: u64) -> Option<u64> {
        let read = |bytes: &[u8], offset: u64| {
            Some(u64::from_le_bytes(*bytes.get(usize::try_from(offset).ok()?..)?.first_chunk()?))
        };
        read(self.near, offset).or_else(|| read(self.far, offset.checked_sub(self.far_offset)?))
    }
}

/// The callers of one call: the node that they end at.
#[derive(Clone, Copy)]
pub(super) struct Chain {
    node: u32,
    depth: u32,
}

struct Node {
    /// The function that this one called. A root is its own.
    inner: u32,
    /// An address in the instruction that the function is at.
    code: u64,
    stepping: Option<Stepping>,
    /// Set once a call has had this very chain.
    site: Option<Option<SiteId>>,
}

/// What is known of one address that was found on a stack.
#[derive(Clone, Copy)]
struct Place {
    stepping: Option<Stepping>,
    before: Before,
}

/// The chains of one process, for one set of modules.
#[derive(Default)]
pub(super) struct Ways {
    nodes: Vec<Node>,
    roots: FxHashMap<Start, u32>,
    /// By the inner node and the caller's address.
    callers: FxHashMap<(u32, u64), u32>,
    places: FxHashMap<u64, Place>,
    frames: FxHashMap<u64, Vec<Frame>>,
    tail_calls: TailCalls,
    /// By the function that was called and an address in the one that runs in its place.
    lost: FxHashMap<(u64, u64), Vec<Lost>>,
    /// The return addresses for which the kernel side has been given a hint.
    hinted: FxHashSet<u64>,
}

/// Asks that calls which return to an address bring a second piece of the stack.
pub(crate) struct WantedHint {
    pub(crate) index: u32,
    pub(crate) hint: Hint,
}

impl Ways {
    fn root(&mut self, start: Start) -> u32 {
        *self.roots.entry(start).or_insert_with(|| {
            let (inner, Start::Callee(code) | Start::Jump(code)) = (self.nodes.len() as u32, start);
            self.nodes.push(Node { inner, code, stepping: None, site: None });
            inner
        })
    }

    #[inline]
    fn caller(&mut self, inner: u32, code: u64, modules: &[Module]) -> Option<u32> {
        self.callers.get(&(inner, code)).copied().or_else(|| self.add(inner, code, modules))
    }

    /// `None` if `code` is no caller's, or there is no room.
    #[cold]
    fn add(&mut self, inner: u32, code: u64, modules: &[Module]) -> Option<u32> {
        let (module, own) = Module::find(modules, code).filter(|_| self.nodes.len() < MAX_NODES)?;
        let Place { stepping, before } = *self.places.entry(code).or_insert_with(|| Place {
            stepping: modules[module].binary.frames().stepping(own),
            before: self.tail_calls.before(modules, code),
        });
        let is_signal = |stepping: Option<Stepping>| stepping.is_some_and(|own| own.is_signal());
        let was_interrupted = is_signal(self.nodes[inner as usize].stepping);
        if before == Before::NoCall && !is_signal(stepping) && !was_interrupted {
            return None;
        }
        let node = self.nodes.len() as u32;
        self.nodes.push(Node { inner, code, stepping, site: None });
        self.callers.insert((inner, code), node);
        Some(node)
    }

    /// Those of a chain's callers, innermost first.
    pub(super) fn return_addresses(&self, chain: Chain) -> Vec<u64> {
        let inner = |&node: &u32| Some(self.nodes[node as usize].inner).filter(|&own| own != node);
        let nodes: Vec<u32> = std::iter::successors(Some(chain.node), inner).collect();
        nodes
            .iter()
            .rev()
            .skip(1)
            .map(|&node| self.nodes[node as usize].code.wrapping_add(1))
            .collect()
    }

    fn frames_at(&mut self, code: u64, modules: &[Module]) -> &[Frame] {
        self.frames.entry(code).or_insert_with(|| {
            let found = Module::find(modules, code);
            found.map(|(module, own)| modules[module].binary.frames_at(own)).unwrap_or_default()
        })
    }

    /// The frames of a chain, innermost first, with those that tail calls have taken off the stack.
    fn stack(&mut self, last: u32, start: Start, modules: &[Module]) -> Vec<Frame> {
        let inner = |&node: &u32| Some(self.nodes[node as usize].inner).filter(|&own| own != node);
        let chain: Vec<u32> = std::iter::successors(Some(last), inner).collect();
        let mut stack = Vec::new();
        if let Start::Jump(jump) = start {
            stack.extend_from_slice(self.frames_at(jump, modules));
        }
        for &[outer, inner] in chain.array_windows().rev() {
            let (code, inner) = (self.nodes[outer as usize].code, &self.nodes[inner as usize]);
            let was_interrupted = inner.stepping.is_some_and(|own| own.is_signal());
            let lost = match self.places[&code].before {
                Before::CallOf(called) if !was_interrupted => {
                    match self.lost.entry((called, inner.code)) {
                        Entry::Occupied(known) => known.get().clone(),
                        Entry::Vacant(new) => {
                            new.insert(self.tail_calls.between(modules, called, inner.code)).clone()
                        }
                    }
                }
                _ => Vec::new(),
            };
            for lost in lost.into_iter().rev() {
                match lost {
                    Lost::AtJump(jump) => stack.extend_from_slice(self.frames_at(jump, modules)),
                    Lost::Somewhere(start) => {
                        let function = self.frames_at(start, modules).last().cloned();
                        stack.extend(function.map(|frame| Frame { line: None, ..frame }));
                    }
                }
            }
            stack.extend_from_slice(self.frames_at(code, modules));
        }
        stack
    }
}

impl Context<'_, '_> {
    /// Follows a call's callers as far as `pieces` reach. `replaced` gives the true return address
    /// at a place on the stack where a uretprobe may have put its own.
    pub(super) fn unwind(
        &mut self,
        call: Call,
        pieces: &Pieces,
        replaced: impl Fn(u64) -> Option<u64>,
    ) -> Chain {
        let (ways, modules) = (&mut self.view.ways, &self.view.modules);
        let mut chain = Chain { node: ways.root(call.start), depth: 0 };
        let frame_pointer = pieces.frame_pointer.filter(|_| call.keeps_frame_pointer);
        let mut registers = Registers::of_caller(call.frame, frame_pointer);
        // `slot` is the last word that was asked for, which is where `code` came from.
        let (mut code, mut slot) = (call.return_address.wrapping_sub(1), call.frame);
        while chain.depth < MAX_DEPTH
            && let Some(node) = ways
                .caller(chain.node, code, modules)
                .or_else(|| ways.caller(chain.node, replaced(slot)?.wrapping_sub(1), modules))
        {
            chain = Chain { node, depth: chain.depth + 1 };
            let Some(stepping) = ways.nodes[node as usize].stepping else { break };
            let read = |address: u64| {
                slot = address;
                pieces.word(address.wrapping_sub(call.frame))
            };
            if let Some(outer) = stepping.step(&mut registers, read) {
                code = outer;
                continue;
            }
            if pieces.is_top
                && pieces.far.is_empty()
                && chain.depth < FEW_CALLERS
                && let offset = slot.wrapping_sub(call.frame)
                && offset >= pieces.near.len() as u64
                && let Some(hint) = Hint::new(call.return_address, offset.wrapping_sub(SAVED_BYTES))
                && ways.hinted.insert(call.return_address)
            {
                let index = Hint::index(call.return_address);
                self.requests.hints.push(WantedHint { index, hint });
            }
            break;
        }
        chain
    }

    /// The site of a call with these callers.
    #[inline]
    pub(super) fn site_of(&mut self, call: Call, chain: Chain) -> Option<SiteId> {
        self.view.ways.nodes[chain.node as usize].site.unwrap_or_else(|| self.new_site(call, chain))
    }

    fn new_site(&mut self, call: Call, chain: Chain) -> Option<SiteId> {
        let (ways, modules) = (&mut self.view.ways, &self.view.modules);
        let code = match call.start {
            Start::Jump(jump) => jump,
            Start::Callee(_) => call.return_address.wrapping_sub(1),
        };
        if chain.depth == 0 {
            return self.call_site(code.wrapping_add(1));
        }
        let way =
            self.output.has_room_for_ways().then(|| locate(modules, code)).flatten().and_then(
                |location| self.output.way(location, ways.stack(chain.node, call.start, modules)),
            );
        let site = way.or_else(|| self.call_site(code.wrapping_add(1)));
        self.view.ways.nodes[chain.node as usize].site = Some(site);
        site
    }

    /// The site that stands for every way to the call with this return address.
    pub(super) fn call_site(&mut self, return_address: u64) -> Option<SiteId> {
        if let Some(&site) = self.view.call_sites.get(&return_address) {
            return site;
        }
        // One byte back is inside the call, and so on its line.
        let (code, modules) = (return_address.wrapping_sub(1), &self.view.modules);
        let location = locate(modules, code)?;
        let site = self.output.place(location, self.view.ways.frames_at(code, modules).to_vec());
        self.view.call_sites.insert(return_address, site);
        site
    }
}

fn locate(modules: &[Module], code: u64) -> Option<Location> {
    let (module, own) = Module::find(modules, code)?;
    let binary = &modules[module].binary;
    // No fix goes in the C library, and its debug information is large.
    Some(if runtime::is_c_library(binary) {
        binary.locate_by_symbol(own)
    } else {
        binary.locate(own)
    })
}
