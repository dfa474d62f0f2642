//! Translates x86-64 instructions for the static check.
