//! The body of a method.
//!
//! Opcodes that differ only in their encoding are one [`Op`]: `iload_0`, `iload 0` and
//! `wide iload 0` are all `Load(Kind::Int, 0)`. Positions are indexes into
//! [`Code::instructions`], unless they are called offsets.

use std::ops::Range;
use std::sync::Arc;

use crate::{Constant, Member, Name};

/// The body of a method.
#[derive(Debug, Clone, Default)]
pub struct Code {
    /// The most slots that its operand stack holds.
    pub max_stack: u16,
    /// How many local slots it has. The receiver and the parameters come first.
    pub max_locals: u16,
    /// Its instructions. There is at least one, and the last does not fall through.
    pub instructions: Vec<Instruction>,
    /// Its exception handlers, in the order in which the JVM tries them.
    pub handlers: Vec<Handler>,
    /// Where each source line starts, as a sorted list of an instruction's index and its line.
    pub lines: Vec<(u32, u32)>,
    /// The names of its local variables, if it was compiled with `-g`.
    pub locals: Vec<Local>,
}

impl Code {
    /// The source line of an instruction.
    pub fn line(&self, index: u32) -> Option<u32> {
        let after = self.lines.partition_point(|(start, _)| *start <= index);
        Some(self.lines[after.checked_sub(1)?].1)
    }

    /// The variable that a slot holds at an instruction.
    pub fn local(&self, slot: u16, index: u32) -> Option<&Local> {
        self.locals.iter().find(|local| local.slot == slot && local.range.contains(&index))
    }
}

/// One instruction.
#[derive(Debug, Clone, PartialEq)]
pub struct Instruction {
    /// Its offset in bytes, as `javap -c` shows it.
    pub offset: u32,
    /// What it does.
    pub op: Op,
}

/// An entry of the exception table.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Handler {
    /// The instructions that it covers.
    pub range: Range<u32>,
    /// Its first instruction.
    pub target: u32,
    /// The class that it catches. `finally` and `synchronized` catch everything, and have none.
    pub catches: Option<Name>,
}

/// A local variable's name and type.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Local {
    /// Its slot.
    pub slot: u16,
    /// The instructions at which it has a value.
    pub range: Range<u32>,
    /// Its name.
    pub name: Name,
    /// Its type.
    pub descriptor: Name,
}

/// How the JVM holds a value. The last three occur only as array elements and as the results of
/// conversions, and are `int`s on the stack.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    /// An `int`.
    Int,
    /// A `long`.
    Long,
    /// A `float`.
    Float,
    /// A `double`.
    Double,
    /// An object, an array or `null`.
    Reference,
    /// A `byte` or a `boolean`.
    Byte,
    /// A `char`.
    Char,
    /// A `short`.
    Short,
}

impl Kind {
    /// How many local slots, or slots of the operand stack, a value takes.
    pub fn slots(self) -> usize {
        if matches!(self, Self::Long | Self::Double) { 2 } else { 1 }
    }
}

/// An operation on two numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Arithmetic {
    /// `+`
    Add,
    /// `-`
    Sub,
    /// `*`
    Mul,
    /// `/`
    Div,
    /// `%`
    Rem,
    /// `<<`. The distance of every shift is an `int`.
    Shl,
    /// `>>`
    Shr,
    /// `>>>`
    UShr,
    /// `&`
    And,
    /// `|`
    Or,
    /// `^`
    Xor,
}

/// The condition of a branch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Comparison {
    /// `==`
    Eq,
    /// `!=`
    Ne,
    /// `<`
    Lt,
    /// `>=`
    Ge,
    /// `>`
    Gt,
    /// `<=`
    Le,
}

/// How a call finds its method.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Invoke {
    /// It has no receiver.
    Static,
    /// Without dispatch: a constructor, a call on `super`, or a private method.
    Special,
    /// By the receiver's class.
    Virtual,
    /// By the receiver's class, through an interface.
    Interface,
}

/// What an `invokedynamic` instruction calls.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CallSite {
    /// An index into [`Class::bootstraps`](crate::Class::bootstraps).
    pub bootstrap: usize,
    /// For a lambda, the name of the method that it implements.
    pub name: Name,
    /// What it pops and pushes. For a lambda, the captured values and the interface.
    pub descriptor: Name,
}

/// The targets of a `switch`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Switch {
    /// Each value and its target.
    pub cases: Vec<(i32, u32)>,
    /// The target for every other value.
    pub default: u32,
}

/// What an instruction does.
#[derive(Debug, Clone, PartialEq)]
pub enum Op {
    /// Does nothing.
    Nop,
    /// Pushes a constant.
    Push(Constant),
    /// Pushes a local slot.
    Load(Kind, u16),
    /// Pops into a local slot.
    Store(Kind, u16),
    /// Adds a constant to the `int` in a local slot.
    Increment(u16, i16),
    /// Pops an index and an array, and pushes the element.
    ArrayLoad(Kind),
    /// Pops a value, an index and an array, and stores the element.
    ArrayStore(Kind),
    /// Pops an array and pushes its length.
    ArrayLength,
    /// Drops this many slots.
    Pop(u8),
    /// Copies the top of the stack: `dup` is 1 and 0, and `dup2_x1` is 2 and 1.
    Dup {
        /// How many slots are copied.
        slots: u8,
        /// How many further slots the copy is put beneath.
        under: u8,
    },
    /// Swaps the top two slots.
    Swap,
    /// Pops two numbers and pushes the result.
    Arithmetic(Kind, Arithmetic),
    /// Negates a number.
    Negate(Kind),
    /// Converts a number of the first kind to the second.
    Convert(Kind, Kind),
    /// Pops two `long`s, `float`s or `double`s, and pushes -1, 0 or 1. The second field is the
    /// result if either is NaN.
    Compare(Kind, i8),
    /// Pops an `int` or a reference, and jumps if it compares so with 0 or `null`.
    If(Kind, Comparison, u32),
    /// Pops two `int`s or references, and jumps if they compare so.
    IfCompare(Kind, Comparison, u32),
    /// Jumps.
    Goto(u32),
    /// Pops an `int` and jumps by its value.
    Switch(Box<Switch>),
    /// Pushes a return address and jumps. Compilers before Java 6 used it for `finally`.
    Jsr(u32),
    /// Jumps to the return address in a local slot.
    Ret(u16),
    /// Returns a value of this kind, or nothing.
    Return(Option<Kind>),
    /// Pops an exception and throws it.
    Throw,
    /// Pops an object and pushes its field.
    GetField(Arc<Member>),
    /// Pops a value and an object, and stores the field.
    PutField(Arc<Member>),
    /// Pushes a static field.
    GetStatic(Arc<Member>),
    /// Pops into a static field.
    PutStatic(Arc<Member>),
    /// Calls a method.
    Invoke(Invoke, Arc<Member>),
    /// Calls what a bootstrap method linked: makes a lambda, or joins strings.
    InvokeDynamic(Arc<CallSite>),
    /// Pushes an object of this class, whose constructor has yet to run.
    New(Name),
    /// Pops this many lengths, and pushes an array with this descriptor.
    NewArray(u8, Name),
    /// Throws unless the top of the stack is `null` or of this class. An array is named by its descriptor.
    CheckCast(Name),
    /// Pops an object, and pushes whether it is of this class.
    InstanceOf(Name),
    /// Pops an object and takes its monitor.
    MonitorEnter,
    /// Pops an object and releases its monitor.
    MonitorExit,
}

impl Op {
    /// Whether the next instruction can run straight after this one.
    pub fn falls_through(&self) -> bool {
        !matches!(
            self,
            Self::Goto(_)
                | Self::Switch(_)
                | Self::Jsr(_)
                | Self::Ret(_)
                | Self::Return(_)
                | Self::Throw
        )
    }

    /// The instructions that it can jump to.
    pub fn targets(&self) -> impl Iterator<Item = u32> + '_ {
        let (cases, single) = match self {
            Self::If(_, _, to) | Self::IfCompare(_, _, to) | Self::Goto(to) | Self::Jsr(to) => {
                (&[][..], Some(*to))
            }
            Self::Switch(switch) => (&switch.cases[..], Some(switch.default)),
            _ => (&[][..], None),
        };
        cases.iter().map(|(_, to)| *to).chain(single)
    }
}
