//! Every public path of the release, with its fields, variants, traits and signature. Compiling
//! this is the test. The lists come from rustdoc's JSON for that commit; `_` is a type that a
//! client cannot name, or one of another library.
#![allow(dead_code, reason = "compiling it is the test")]

use std::{
    collections::{BTreeMap, BTreeSet},
    error::Error,
    fmt::{Debug, Display},
    hash::Hash,
    io,
    ops::Range,
    path::{Path, PathBuf},
    rc::Rc,
    str::FromStr,
    sync::Arc,
};

use contractmon::{
    analysis, binary, check, cli, contract, detect, lint, load, probe, report, service, text,
    trace, value,
};
use serde::{Serialize, de::DeserializeOwned};

/// A value of whichever type is asked for.
fn any<T>() -> T {
    unreachable!("this code is only compiled")
}

macro_rules! paths {
    ($($($module:ident)::+ { $($name:ident),* })*) => {
        $(const _: () = {
            #[allow(unused_imports, reason = "naming them is the test")]
            use contractmon::$($module)::+::{$($name),*};
        };)*
    };
}

macro_rules! constants {
    ($($path:path: $type:ty;)*) => {
        fn constants() {
            $(let _: $type = $path;)*
        }
    };
}

macro_rules! aliases {
    ($($alias:ty = $type:ty;)*) => {
        fn aliases() {
            $(let _: $type = any::<$alias>();)*
        }
    };
}

/// A struct may have gained fields. `client` writes those that may not as literals.
macro_rules! fields {
    ($($struct:ty { $($field:tt: $type:ty),* })*) => {
        fn fields() {
            $($(let _: &$type = &any::<&$struct>().$field;)*)*
        }
    };
}

macro_rules! variants {
    ($($($variant:ident)::+ { $($field:tt: $type:ty),* })*) => {
        fn variants() {
            $(let _ = $($variant)::+ { $($field: any::<$type>()),* };)*
        }
    };
}

macro_rules! traits {
    ($($type:ty: $($trait:path),*;)*) => {
        fn traits() {
            $({
                fn implements<T: $($trait +)*>() {}
                implements::<$type>();
            })*
        }
    };
}

macro_rules! functions {
    ($($($function:ident)::+ ($($argument:ty),*) -> $result:ty;)*) => {
        fn functions() {
            $(let _ = || -> $result { $($function)::+($(any::<$argument>()),*) };)*
        }
    };
}

mod generic;
mod of_analysis;
mod of_binary;
mod of_check;
mod of_cli;
mod of_contract;
mod of_detect;
mod of_lint;
mod of_load;
mod of_probe;
mod of_report;
mod of_service;
mod of_text;
mod of_trace;
mod of_value;
