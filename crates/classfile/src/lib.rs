//! Reads Java class files, and the archives and folders that hold them.
#![warn(missing_docs)]
