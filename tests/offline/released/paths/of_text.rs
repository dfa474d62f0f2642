//! The public items of `contractmon::text`.

use super::*;

paths! {
    text { EncodingError, decode, is_unprintable, near_matches, printable, suggestion }
}

fields! {
    text::EncodingError { line: usize, encoding: &str }
}

traits! {
    text::EncodingError: Debug, Display, Error, Send, Sync;
}

functions! {
    text::decode(&[u8]) -> Result<String, text::EncodingError>;
    text::is_unprintable(char) -> bool;
    text::printable(&str) -> std::borrow::Cow<str>;
}
