//! Checks on contracts.
