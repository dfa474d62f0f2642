//! `check` and `infer`, on Java class files.
