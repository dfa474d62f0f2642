//! What the forms of a report ask of a stack's frames.

use crate::{
    contract::short_name,
    trace::{Frame, Location},
};

/// Whether the frame is a call of `function`, which may be spelled with or without its parameters.
pub(in crate::report) fn is_in(frame: &Frame, function: Option<&str>) -> bool {
    let names = frame.function.as_deref().zip(function);
    names.is_some_and(|(own, wanted)| own == wanted || short_name(own) == wanted)
}

/// The frame as a place, with an address such as `shop+0x11a9`.
pub(in crate::report) fn place_of(frame: &Frame) -> Location {
    let module = frame.module.rsplit('/').next().unwrap_or_default();
    Location {
        file: frame.file.clone(),
        line: frame.line.filter(|&line| line > 0),
        function: frame.function.clone(),
        address: Some(format!("{module}+{:#x}", frame.offset)),
    }
}
