//! Serving findings and metrics to others.

pub mod http;
