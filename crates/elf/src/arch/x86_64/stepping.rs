//! One exact step from a function to its caller. Where anything is unknown, there is no step.

use gimli::{
    CfaRule, EhFrame, EndianSlice, LittleEndian, Operation, RegisterRule, UnwindExpression,
    UnwindTableRow, X86_64,
};

type Section<'a> = EhFrame<EndianSlice<'a, LittleEndian>>;

/// The most that a function saves below its return address: six registers, and a word to align.
pub const SAVED_BYTES: u64 = 56;

/// What unwinding needs of a running function's registers.
#[derive(Clone, Copy)]
pub struct Registers {
    rsp: u64,
    rbp: Option<u64>,
}

impl Registers {
    /// Those of the function that made a call, whose return address is at `frame`.
    pub fn of_caller(frame: u64, frame_pointer: Option<u64>) -> Self {
        Self { rsp: frame.wrapping_add(8), rbp: frame_pointer }
    }
}

/// How to get from one instruction of a function to its caller.
#[derive(Clone, Copy)]
pub struct Stepping {
    end: FrameEnd,
    rbp: CallersRbp,
}

/// How to find the end of the frame, just above the return address.
#[derive(Clone, Copy, PartialEq)]
enum FrameEnd {
    FromRsp(i64),
    FromRbp(i64),
    /// A function that realigns its stack keeps the end in its frame, this far from `rbp`.
    Stored(i64),
    /// The kernel made the frame, and saved the interrupted function's registers in it.
    Signal,
}

#[derive(Clone, Copy)]
enum CallersRbp {
    Unchanged,
    FromEnd(i64),
    FromRbp(i64),
    Unknown,
}

impl Stepping {
    /// For the code that a signal handler returns to.
    pub(crate) const SIGNAL: Self = Self { end: FrameEnd::Signal, rbp: CallersRbp::Unknown };

    /// `None` for a thread's first function, and for a frame of an unusual kind.
    pub(crate) fn of(row: &UnwindTableRow<usize>, section: &Section) -> Option<Self> {
        let end = match *row.cfa() {
            CfaRule::RegisterAndOffset { register: X86_64::RSP, offset } => {
                FrameEnd::FromRsp(offset)
            }
            CfaRule::RegisterAndOffset { register: X86_64::RBP, offset } => {
                FrameEnd::FromRbp(offset)
            }
            CfaRule::RegisterAndOffset { .. } => return None,
            CfaRule::Expression(expression) => FrameEnd::Stored(from_rbp(expression, 1, section)?),
        };
        let rbp = match row.register(X86_64::RBP) {
            None | Some(RegisterRule::SameValue) => CallersRbp::Unchanged,
            Some(RegisterRule::Offset(offset)) => CallersRbp::FromEnd(offset),
            Some(RegisterRule::Expression(expression)) => {
                from_rbp(expression, 0, section).map_or(CallersRbp::Unknown, CallersRbp::FromRbp)
            }
            Some(_) => CallersRbp::Unknown,
        };
        (row.register(X86_64::RA) == Some(RegisterRule::Offset(-8))).then_some(Self { end, rbp })
    }

    /// Whether the next function out did not call, but was interrupted by a signal.
    pub fn is_signal(&self) -> bool {
        self.end == FrameEnd::Signal
    }

    /// Whether the frame pointer still holds what the caller left in it.
    pub fn keeps_frame_pointer(&self) -> bool {
        matches!(self.rbp, CallersRbp::Unchanged)
    }

    /// Turns `registers` into the caller's, and returns an address in the instruction that it is at.
    /// `read` gives a word of the stack; the return address is the last that it is asked for.
    #[inline]
    pub fn step(
        &self,
        registers: &mut Registers,
        mut read: impl FnMut(u64) -> Option<u64>,
    ) -> Option<u64> {
        let Registers { rsp, rbp } = *registers;
        let end = match self.end {
            FrameEnd::FromRsp(offset) => rsp.checked_add_signed(offset)?,
            FrameEnd::FromRbp(offset) => rbp?.checked_add_signed(offset)?,
            FrameEnd::Stored(offset) => read(rbp?.checked_add_signed(offset)?)?,
            FrameEnd::Signal => {
                // Where `ucontext_t` has these three.
                let [rbp, rsp, rip] = [120, 160, 168].map(|offset| read(rsp.checked_add(offset)?));
                *registers = Registers { rsp: rsp?, rbp };
                return rip;
            }
        };
        let rbp = match self.rbp {
            CallersRbp::Unchanged => rbp,
            CallersRbp::FromEnd(offset) => read(end.wrapping_add_signed(offset)),
            CallersRbp::FromRbp(offset) => rbp.and_then(|at| read(at.wrapping_add_signed(offset))),
            CallersRbp::Unknown => None,
        };
        *registers = Registers { rsp: end, rbp };
        read(end.checked_sub(8).filter(|&slot| slot >= rsp)?)?.checked_sub(1)
    }
}

/// The offset, if the expression adds one to `rbp` and then follows so many pointers.
fn from_rbp(expression: UnwindExpression<usize>, loads: usize, section: &Section) -> Option<i64> {
    let encoding = gimli::Encoding { address_size: 8, format: gimli::Format::Dwarf32, version: 4 };
    let mut operations = expression.get(section).ok()?.operations(encoding);
    let Operation::RegisterOffset { register: X86_64::RBP, offset, .. } =
        operations.next().ok()??
    else {
        return None;
    };
    for _ in 0..loads {
        let Operation::Deref { size: 8, .. } = operations.next().ok()?? else { return None };
    }
    operations.next().ok()?.is_none().then_some(offset)
}
