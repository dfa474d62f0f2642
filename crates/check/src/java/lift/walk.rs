//! Walks a method's blocks in order, with a frame of symbolic values, and builds its nodes.
//!
//! Where paths meet with different values in a slot, the slot gets a [`Base::Merged`]. A loop's head
//! is walked before its back edges are known, so a slot that one of those changes is noted and the
//! walk starts again. Each walk builds all of the body anew, and the last one is kept.

use contractmon_classfile::Code;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::{
    Lifter, Unreadable,
    blocks::{self, Block},
};
use crate::{
    graph::{Node, Step},
    java::{
        body::{Body, Invocation, Literal, Target, merged},
        hierarchy::SITES_PER_INSTRUCTION,
    },
    role::Role,
    term::{Base, FunctionIndex, Site, Term},
};

/// After this many walks, every slot of a loop's head is taken to change.
const MAX_PRECISE_WALKS: usize = 6;

/// The local slots and then the operand stack. The second slot of a `long` or `double` is unknown.
pub(super) type Frame = Vec<Term>;

pub(super) struct Walker<'w, 'l, 'a> {
    pub(super) lifter: &'w mut Lifter<'l, 'a>,
    /// The method whose bytecode it is.
    pub(super) method: FunctionIndex,
    pub(super) body: Body<'a>,
    pub(super) frame: Frame,
    /// How many slots of the frame are locals.
    pub(super) locals: usize,
    /// The current instruction.
    pub(super) site: Site,
    /// The node that the next one follows.
    pub(super) tail: u32,
    /// A `catch` covers the current block.
    pub(super) is_caught: bool,
    /// The nodes of the current block after which an exception may be thrown.
    pub(super) may_throw: Vec<u32>,
    pub(super) memory: Memory,
}

/// What one walk has seen so far.
#[derive(Default)]
pub(super) struct Memory {
    /// The element that each array and index gave, so that reading it again gives the same term.
    pub(super) elements: FxHashMap<[Term; 2], Term>,
    /// The value that each `instanceof` tested.
    pub(super) tested: FxHashMap<Term, Term>,
    /// The last `Lock` that was taken, which is what a wait on a condition lets go of.
    pub(super) lock: Option<Term>,
    /// A stream was made parallel, so callbacks from here on run in other threads.
    pub(super) is_parallel: bool,
    /// The method throws an exception of its own making.
    pub(super) has_own_throw: bool,
    /// The nodes after which the method returns.
    pub(super) returning: Vec<u32>,
}

/// The frames with which the blocks are entered in one walk.
struct Entries<'e> {
    /// The first site of each block.
    sites: &'e [Site],
    frames: Vec<Option<Frame>>,
    /// Each block and slot that a back edge changes.
    changing: &'e mut FxHashSet<(u32, usize)>,
    has_news: bool,
    merges: FxHashMap<Base, SmallVec<[Term; 2]>>,
}

impl Entries<'_> {
    fn merged(&self, block: u32, slot: usize) -> Base {
        Base::Merged(self.sites[block as usize], slot as u16)
    }

    /// Brings a frame from block `from` to block `to`.
    fn arrive(&mut self, from: u32, to: u32, frame: &[Term]) -> Result<(), Unreadable> {
        let Some(mut known) = self.frames[to as usize].take() else {
            self.frames[to as usize] = Some(frame.to_vec());
            return Ok(());
        };
        if known.len() != frame.len() {
            return Err(Unreadable);
        }
        for (slot, (known, &value)) in known.iter_mut().zip(frame).enumerate() {
            // A slot that is unknown on one path is not in use here.
            if *known == value || known.is_unknown() {
                continue;
            }
            let merged = self.merged(to, slot);
            if to <= from && known.base != merged {
                self.has_news |= self.changing.insert((to, slot));
                continue;
            }
            let options =
                self.merges.entry(merged).or_insert_with(|| SmallVec::from_slice(&[*known]));
            options.extend((!options.contains(&value)).then_some(value));
            *known = merged.into();
        }
        self.frames[to as usize] = Some(known);
        Ok(())
    }

    fn enter(&mut self, block: u32, changes_all: bool) -> Result<Frame, Unreadable> {
        let mut frame = self.frames[block as usize].take().ok_or(Unreadable)?;
        if changes_all || !self.changing.is_empty() {
            for (slot, value) in frame.iter_mut().enumerate() {
                let merged = self.merged(block, slot);
                if value.base != merged && (changes_all || self.changing.contains(&(block, slot))) {
                    self.merges.insert(merged, SmallVec::from_slice(&[*value]));
                    *value = merged.into();
                }
            }
        }
        self.frames[block as usize] = Some(frame.clone());
        Ok(frame)
    }
}

impl<'w, 'l, 'a> Walker<'w, 'l, 'a> {
    /// A walker with one node and an empty frame.
    pub(super) fn new(lifter: &'w mut Lifter<'l, 'a>, method: FunctionIndex, site: Site) -> Self {
        let body = Body {
            nodes: vec![Node { step: Step::Pass, next: SmallVec::new() }],
            ..Body::default()
        };
        let (frame, may_throw, memory) = Default::default();
        Self {
            lifter,
            method,
            body,
            frame,
            locals: 0,
            site,
            tail: 0,
            is_caught: false,
            may_throw,
            memory,
        }
    }

    pub(super) fn method(
        lifter: &mut Lifter<'l, 'a>,
        method: FunctionIndex,
        code: &'a Code,
    ) -> Result<Body<'a>, Unreadable> {
        if code.max_locals.saturating_add(code.max_stack) >= merged::FIRST {
            return Err(Unreadable);
        }
        let (blocks, first) = (blocks::of(code)?, lifter.hierarchy.method(method).first_site);
        let sites: Vec<_> = blocks
            .iter()
            .map(|block| Site(first.0 + SITES_PER_INSTRUCTION * block.instructions.start))
            .collect();
        let (mut changing, mut walks) = (FxHashSet::default(), 0);
        loop {
            let frames = vec![None; blocks.len()];
            let mut entries = Entries {
                sites: &sites,
                frames,
                changing: &mut changing,
                has_news: false,
                merges: FxHashMap::default(),
            };
            let is_last = walks == MAX_PRECISE_WALKS;
            let body =
                Walker::new(lifter, method, first).walk(code, &blocks, &mut entries, is_last)?;
            if is_last || !entries.has_news {
                lifter.lifted.merges.extend(entries.merges);
                return Ok(body);
            }
            walks += 1;
        }
    }

    fn walk(
        mut self,
        code: &'a Code,
        blocks: &[Block],
        entries: &mut Entries,
        is_last: bool,
    ) -> Result<Body<'a>, Unreadable> {
        self.locals = code.max_locals.into();
        entries.frames[0] = Some(self.parameters());
        let locks = self.locks_of_method();
        for &lock in &locks {
            self.synchronise(Role::Locks { shared: false, success: None }, lock);
        }
        let mut is_loop_head = vec![false; blocks.len()];
        for (index, block) in (0..).zip(blocks).filter(|_| is_last) {
            let back = block.next.iter().chain(&block.handlers).filter(|&&to| to <= index);
            back.for_each(|&to| is_loop_head[to as usize] = true);
        }

        // Each edge is from a node to a block, whose first node may not exist yet.
        let (mut heads, mut edges) = (Vec::with_capacity(blocks.len()), vec![(self.tail, 0)]);
        for (index, block) in (0..).zip(blocks) {
            self.frame = entries.enter(index, is_loop_head[index as usize])?;
            self.tail = self.add_node(Step::Pass);
            heads.push(self.tail);
            (self.is_caught, self.may_throw) = (block.is_caught, vec![self.tail]);
            self.walk_block(code, index, block, entries, &mut edges)?;
            self.may_throw.dedup();
            edges.extend(
                self.may_throw
                    .iter()
                    .flat_map(|&from| block.handlers.iter().map(move |&to| (from, to))),
            );
        }
        for (from, to) in edges {
            self.link(from, heads[to as usize]);
        }
        self.body
            .handlers
            .extend(blocks.iter().flat_map(|block| &block.handlers).map(|&to| heads[to as usize]));
        self.body.handlers.sort_unstable();
        self.body.handlers.dedup();
        if !self.memory.has_own_throw {
            self.body.throws.clear();
        }

        self.tail = self.add_node(Step::Pass);
        self.body.exit = self.tail;
        for from in std::mem::take(&mut self.memory.returning) {
            self.link(from, self.tail);
        }
        locks.iter().rev().for_each(|&lock| self.synchronise(Role::Unlocks, lock));
        Ok(self.finish())
    }

    fn walk_block(
        &mut self,
        code: &'a Code,
        index: u32,
        block: &Block,
        entries: &mut Entries,
        edges: &mut Vec<(u32, u32)>,
    ) -> Result<(), Unreadable> {
        let (mut locals_are_new, mut assumptions) = (true, None);
        self.site = entries.sites[index as usize];
        for instruction in
            &code.instructions[block.instructions.start as usize..block.instructions.end as usize]
        {
            if locals_are_new && !block.handlers.is_empty() {
                let thrown = [&self.frame[..self.locals], &[Term::UNKNOWN]].concat();
                block.handlers.iter().try_for_each(|&to| entries.arrive(index, to, &thrown))?;
            }
            let outcome = self.step(&instruction.op, block.is_contained)?;
            if self.frame.len() > self.locals + usize::from(code.max_stack) {
                return Err(Unreadable);
            }
            (locals_are_new, assumptions) = (outcome.changes_locals, outcome.assumptions);
            self.site.0 += SITES_PER_INSTRUCTION;
        }
        let branch = self.tail;
        for (way, &to) in block.next.iter().enumerate() {
            entries.arrive(index, to, &self.frame)?;
            self.tail = branch;
            if let Some(assumption) = assumptions.and_then(|both| *both.get(way)?) {
                self.emit(Step::Assume(assumption));
            }
            edges.push((self.tail, to));
        }
        Ok(())
    }

    /// Ends the body with a return.
    pub(super) fn finish(mut self) -> Body<'a> {
        self.emit(Step::Return);
        let mut body = self.body;
        body.reads.sort_unstable();
        body.reads.dedup();
        body.reads.shrink_to_fit();
        body.nodes.shrink_to_fit();
        body.calls.shrink_to_fit();
        body
    }

    fn parameters(&self) -> Frame {
        let method = self.lifter.hierarchy.method(self.method).method;
        let receiver = (!method.flags.is_static()).then_some(1);
        let widths = receiver
            .into_iter()
            .chain(method.signature().parameters.into_iter().map(|ty| ty.slots()));
        let mut frame = Vec::with_capacity(self.locals);
        for (position, width) in (0..=u8::MAX).zip(widths) {
            frame.extend(&[Base::Parameter(self.method, position).into(), Term::UNKNOWN][..width]);
        }
        frame.resize(self.locals, Term::UNKNOWN);
        frame
    }

    /// The locks that the method holds throughout: those of its annotations, and then its monitor.
    fn locks_of_method(&mut self) -> Vec<Term> {
        let hierarchy = self.lifter.hierarchy;
        let info = hierarchy.method(self.method);
        let mut locks = self.lifter.patterns.annotation_locks(&info.method.annotations);
        if info.method.flags.is_synchronized() {
            locks.push(
                match hierarchy.file(info.class).filter(|_| info.method.flags.is_static()) {
                    Some(class) => self.lifter.literal(Literal::Class(&class.name)),
                    None => Base::Parameter(self.method, 0).into(),
                },
            );
        }
        locks
    }

    fn add_node(&mut self, step: Step) -> u32 {
        self.body.nodes.push(Node { step, next: SmallVec::new() });
        self.body.nodes.len() as u32 - 1
    }

    pub(super) fn link(&mut self, from: u32, to: u32) {
        let next = &mut self.body.nodes[from as usize].next;
        if !next.contains(&to) {
            next.push(to);
        }
    }

    /// Adds a node after the tail, and makes it the tail.
    pub(super) fn emit(&mut self, step: Step) {
        let node = self.add_node(step);
        self.link(self.tail, node);
        self.tail = node;
    }

    pub(super) fn emit_call(&mut self, target: Target<'a>, arguments: &[Term], result: Term) {
        let (site, is_caught) = (self.site, self.is_caught);
        self.emit(Step::Call(self.body.calls.len() as u32));
        let arguments = arguments.iter().copied().collect();
        self.body.calls.push(Invocation { site, target, arguments, result, is_caught });
    }

    /// Locks, unlocks, waits or signals. One half of a read-write lock stands for the whole.
    pub(super) fn synchronise(&mut self, role: Role, object: Term) {
        let lifted = &self.lifter.lifted;
        let whole = match object.base {
            Base::Merged(_, merged::ALIAS) => {
                lifted.merges.get(&object.base).map(|options| options[0])
            }
            _ => None,
        };
        self.emit_call(
            Target::Synchronise(role),
            &[whole.unwrap_or(object), object],
            Term::UNKNOWN,
        );
    }
}
