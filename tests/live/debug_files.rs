//! Stripped programs get their names back.
