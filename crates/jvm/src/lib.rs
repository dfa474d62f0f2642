//! The event source for Java code.
#![warn(missing_docs)]
