//! Proves that a Java class keeps its lock discipline and its invariants.
#![warn(missing_docs)]
