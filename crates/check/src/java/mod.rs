//! The front end for Java class files.

pub(crate) mod api;
