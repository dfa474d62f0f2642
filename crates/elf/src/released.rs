//! Paths that the first release had, for items that have since moved.

/// Once in [`crate::code`].
pub(crate) mod code {
    pub use crate::arch::x86_64::forms::{Form, Operands, allowed_forms};
}

impl crate::flow::Body {
    #[doc(hidden)]
    pub fn is_branch_target(&self, address: u64) -> bool {
        self.is_jump_destination(address)
    }
}
