//! What an instruction does, in terms that fit any processor.
//!
//! The static check follows values through these. An architecture's `lift` module produces them,
//! and says how many registers there are and which ones carry arguments.

/// A register's place in the architecture's list. Those that carry arguments come first, in order,
/// and then the rest of those that a callee may change. A vector register has two places, one for
/// each of its lowest two words.
pub type RegisterIndex = usize;

/// Where control goes after an instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// To the next instruction.
    Next,
    /// To a function, and then to the next instruction.
    Call,
    /// To a fixed destination.
    Jump,
    /// To a fixed destination, or else to the next instruction.
    Branch,
    /// To an address in a register or in memory.
    IndirectJump,
    /// Back to the caller.
    Return,
    /// Nowhere: it traps, or is no instruction.
    Stop,
}

/// How the operands of the last comparison must relate for a branch to be taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Condition {
    /// The relation of the first operand to the second.
    pub relation: Relation,
    /// Whether the operands are compared as signed numbers.
    pub is_signed: bool,
}

/// How one number relates to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it all")]
pub enum Relation {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

/// Something in an instruction that may lead to a function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reference {
    /// An address in the file.
    Address(u64),
    /// What the word at this address holds.
    Word(u64),
    /// A number, which is an address only in a program that is linked at a fixed one.
    Immediate(u64),
}

/// What an instruction reads or writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operand {
    /// Something that is not followed, such as a floating-point register.
    Unknown,
    /// A register, or any part of it.
    Register(RegisterIndex),
    /// Memory.
    Memory(Memory),
    /// An address in the file.
    Address(u64),
    /// A number, which may be an address in a program that is linked at a fixed one.
    Immediate(u64),
    /// A number that is no address.
    Number(i32),
}

/// A stretch of memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Memory {
    /// Where it starts, but for `index`.
    pub start: Start,
    /// What is added to `start`.
    pub index: Option<Index>,
    /// The address counts from the thread's own block of storage.
    pub is_thread_local: bool,
    /// Its length.
    pub bytes: usize,
}

/// The main part of an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// It depends on something that is not followed.
    Unknown,
    /// An address in the file.
    Address(u64),
    /// A number, which may be an address in a program that is linked at a fixed one.
    Immediate(u64),
    /// A register's content, plus a number.
    Register(RegisterIndex, i32),
}

/// The part of an address that picks an element of an array.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Index {
    /// The register that holds the element's number.
    pub register: RegisterIndex,
    /// The size of an element.
    pub scale: i32,
}

/// The arithmetic that is followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    /// Addition.
    Add,
    /// Subtraction.
    Subtract,
    /// Multiplication by a number, which may be written as a shift.
    Multiply,
    /// Bitwise exclusive or.
    Xor,
    /// Bitwise and, of single bytes. Unoptimised code trims a `bool` in this way.
    AndBytes,
    /// The result is zero, whatever the operands.
    Clear,
    /// Any other.
    Other,
}

/// What an instruction does to registers and memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant explains its fields")]
pub enum Operation<'a> {
    /// Nothing that is followed.
    Nothing,
    /// Calls the function whose address is the operand.
    Call(Operand),
    /// Sets `to` to the value of `from`.
    Copy { to: Operand, from: Operand },
    /// Sets `to` to the address of `of`.
    TakeAddress { to: Operand, of: Memory },
    /// Puts a word on the stack.
    Push(Operand),
    /// Takes a word off the stack.
    Pop(Operand),
    /// Cuts the stack back to the frame pointer, and pops the caller's frame pointer.
    LeaveFrame { frame_pointer: RegisterIndex },
    /// Compares `left` with `right`, for a later branch.
    Compare { left: Operand, right: Operand },
    /// Compares the bits that `left` and `right` share with zero, for a later branch.
    TestBits { left: Operand, right: Operand, is_byte: bool },
    /// Sets `to` to `left operator right`. The last comparison is forgotten.
    Arithmetic { operator: Operator, to: Operand, left: Operand, right: Operand },
    /// Sets `to` to one of the `options`.
    Select { to: Operand, options: [Operand; 2] },
    /// Copies two words, to or from a vector register.
    CopyPair { to: Operand, from: Operand },
    /// Fills a vector register with two `words`, the low one first.
    MakePair { to: Operand, words: [Operand; 2] },
    /// Any other instruction: it leaves unknown values in `registers` and `memory`.
    Overwrite { registers: &'a [RegisterIndex], memory: Option<Memory>, forgets_comparison: bool },
}

/// All that an instruction reads, even one whose [`Operation`] is not followed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Inputs {
    /// A bit for each [`RegisterIndex`].
    pub registers: u64,
    /// The memory that it loads.
    pub memory: Option<Memory>,
    /// It depends on the last comparison.
    pub reads_comparison: bool,
    /// Later branches depend on it.
    pub sets_comparison: bool,
    /// It works on part of a register, so its output is no address.
    pub is_narrow: bool,
}
