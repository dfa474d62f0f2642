//! The seam between this crate and the processor.
//!
//! Everything that depends on the instruction set or the calling convention is in one folder, and
//! the rest asks for it through [`Architecture`]. Outside that folder an [`Instruction`] is opaque:
//! code looks at its [`Outline`].
//!
//! To add a processor, write a folder that implements the trait, and choose it in the `use` lines
//! below. The folder also has four modules whose types differ too much for a trait: `convention`
//! (how values are passed), `frames` and `stepping` (how stacks are unwound) and `lift` (instructions
//! for the static check). The kernel side has an `arch.rs` in each of `contract-common` and `contract-ebpf`.

pub mod lifted;
pub mod x86_64;

pub use x86_64::{X86_64 as Native, lift};
pub(crate) use x86_64::{convention, frames, stepping};

use crate::{
    Binary, BinaryError,
    arguments::{Placement, Request},
    code::Step,
    flow::Body,
    slide::{Landing, Rules},
    unwind::FrameRule,
};

/// An instruction of the processor that this build is for.
pub type Instruction = <Native as Architecture>::Instruction;

/// What this crate and the planner ask of a processor. Any bytes may be given, and none may panic.
pub trait Architecture {
    /// One decoded instruction, which knows its address.
    type Instruction: Copy;

    /// Facts that need no code.
    const PLATFORM: Platform;

    /// Decodes all of `bytes`, which lie at `address`. Bad bytes give [`Flow::Invalid`].
    fn decode(bytes: &[u8], address: u64) -> Vec<Self::Instruction>;

    /// What any processor's code can know of an instruction.
    fn outline(instruction: &Self::Instruction) -> Outline;

    /// How the kernel would run the instruction under a probe; `None` where no probe may go.
    fn step_of(instruction: &Self::Instruction) -> Option<Step>;

    /// Whether sound code may jump to `destination`, though no instruction of `body` starts there.
    fn may_jump_inside(body: &Body, destination: u64) -> bool;

    /// What the instruction does with its function's frame, which `rule` describes.
    fn frame_use(instruction: &Self::Instruction, rule: &FrameRule) -> FrameUse;

    /// Does the work of [`crate::slide::slide`].
    fn slide(body: &Body, start: u64, rules: Rules) -> Option<Landing>;

    /// Every place in `code`, which lies at `address`, that may refer to something by its distance.
    /// It must be much quicker than decoding, may give too many, and may leave out short jumps.
    fn possible_references(code: &[u8], address: u64) -> impl Iterator<Item = PossibleReference>;

    /// Whether `code` may switch stacks, or walk its callers' frames. In doubt, it does.
    fn may_handle_stacks(code: &[u8]) -> bool;

    /// The hand-written code that moves a thread to another stack and back, as fibers do.
    fn stack_switches(binary: &Binary) -> Vec<StackSwitch>;

    /// Does the work of [`crate::arguments::place`].
    fn place(binary: &Binary, address: u64, request: &Request) -> Result<Placement, BinaryError>;
}

/// The constants of a processor, and of Linux on it.
pub struct Platform {
    /// As messages call it.
    pub name: &'static str,
    /// As ELF headers call it.
    pub machine: object::Architecture,
    /// The relocations that fill a word with an address in the same file.
    pub relative_relocations: &'static [object::elf::RelocationType],
    /// Where loaders look for libraries, in order.
    pub library_directories: &'static [&'static str],
    /// The symbol by which libunwind steps to a caller's frame.
    pub libunwind_step: &'static str,
    /// The general registers, as probe specs number them.
    pub registers: &'static [u8],
    /// The most bytes that a PLT stub takes.
    pub stub_bytes: u64,
    /// How far the jumps reach that [`Architecture::possible_references`] leaves out.
    pub short_jump_bytes: u64,
}

/// An instruction, in terms that hold for any processor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outline {
    /// Where it starts.
    pub address: u64,
    /// Where it ends. For a call, this is the return site.
    pub next: u64,
    /// Where control goes after it.
    pub flow: Flow,
    /// The address that it names.
    pub operand: Operand,
}

/// Where control goes after an instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// To the next instruction.
    Next,
    /// Likewise, and the instruction does nothing, so it may be padding.
    Padding,
    /// To a function, and later back.
    Call,
    /// Elsewhere, always.
    Jump,
    /// Elsewhere, or to the next instruction.
    ConditionalJump,
    /// To the caller.
    Return,
    /// To the kernel, or somewhere else unusual.
    Other,
    /// Nowhere: the bytes are no instruction.
    Invalid,
}

impl Flow {
    /// Whether the next instruction always comes next.
    pub fn is_straight(self) -> bool {
        matches!(self, Self::Next | Self::Padding)
    }
}

/// The address that an instruction names, if the file alone tells it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operand {
    /// It names none. A call or jump then goes through a pointer.
    None,
    /// It is a direct call or jump to here.
    Destination(u64),
    /// It puts this address in a register.
    Address(u64),
    /// It reads or writes the memory here.
    Memory(u64),
    /// It copies this constant, which is an address only in a file with a fixed place.
    Constant(u64),
}

/// What an instruction does with its function's frame.
#[derive(Clone, Copy, Debug)]
pub struct FrameUse {
    /// The stack is as it was on entry, so a jump from here may be a tail call.
    pub has_no_frame: bool,
    /// It may look at the return address.
    pub reads_return_address: bool,
}

/// Bytes that would refer to `destination`, if they are part of an instruction.
#[derive(Clone, Copy, Debug)]
pub struct PossibleReference {
    /// Where the bytes are.
    pub address: u64,
    /// What they would refer to.
    pub destination: u64,
}

/// Code that moves a thread to another stack.
pub enum StackSwitch {
    /// A whole function.
    Function(Body),
    /// Code with no known extent, in which no probe may go.
    Unbounded {
        /// The instruction that loads the other stack's pointer.
        load: u64,
    },
}

#[cfg(test)]
mod tests;
