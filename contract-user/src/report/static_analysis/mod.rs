//! Reports of static findings.
