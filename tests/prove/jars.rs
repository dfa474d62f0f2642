//! Classes
