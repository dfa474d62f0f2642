//! What the crate exports for Java class files.
