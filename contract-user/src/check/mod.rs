//! Static analysis and inference.
