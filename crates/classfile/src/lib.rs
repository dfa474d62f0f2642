//! Reads Java class files, and the archives and folders that hold them.
//!
//! [`Loader`] finds the classes in a jar, a war, a folder or a single file, and [`Class::parse`]
//! reads one. The result is an owned model in which the constant pool is already resolved: an
//! instruction holds the [`Member`] or [`Constant`] that it names, and a jump holds the index of
//! the instruction that it goes to.
//!
//! Class names are binary names with dots, such as `java.util.Map$Entry`. Descriptors stay as the
//! class file has them, and [`Type`] and [`Signature`] take them apart.
//!
//! Every descriptor, jump target, handler range, local slot and bootstrap index in a [`Class`] has
//! been checked. Operand stacks and types have not: this is no bytecode verifier.
#![warn(missing_docs)]

mod class;
mod code;
mod descriptor;
mod load;
mod parse;

pub use class::{
    Annotation, AnnotationValue, Bootstrap, Class, Constant, Field, Flags, Handle, HandleKind,
};
pub use class::{Member, Method, Name};
pub use code::{
    Arithmetic, CallSite, Code, Comparison, Handler, Instruction, Invoke, Kind, Local, Op, Switch,
};
pub use descriptor::{Signature, Type};
pub use load::{Limits, LoadError, Loaded, Loader, is_java};
pub use parse::{Damage, NEWEST_JAVA};
