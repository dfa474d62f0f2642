//! The callers of a call.

use serde::{Deserialize, Serialize};

/// One function that was running when a call was made, and where in it the thread was.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default)]
pub struct Frame {
    /// Its name, if there are symbols.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub function: Option<String>,
    /// Its source file, if there is debug information.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    /// The line in `file` that makes the call.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<u32>,
    /// The path of the program or library that holds the code.
    pub module: String,
    /// That file's build id in hexadecimal, by which its symbols can be found later.
    pub build_id: Option<String>,
    /// An address inside the calling instruction, as the file numbers addresses.
    pub offset: u64,
    /// The compiler put its code inside the next frame's, so the two have the same offset.
    #[serde(rename = "inlined", skip_serializing_if = "std::ops::Not::not")]
    pub is_inlined: bool,
    /// It comes from a system header or library, where no fix of the user's goes.
    #[serde(rename = "system", skip_serializing_if = "std::ops::Not::not")]
    pub is_system: bool,
}
