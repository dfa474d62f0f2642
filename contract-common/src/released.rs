//! The names that the first release had for items which have since been renamed or moved.

pub use crate::{
    arch::{CALL_BYTES, register},
    spec::{MAX_SPECS as MAX_SITES, ProbeSpec as Site, spec_flag as site_flag},
};
