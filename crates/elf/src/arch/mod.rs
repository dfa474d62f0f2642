//! What differs between processors.

pub mod x86_64;
