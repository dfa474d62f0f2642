//! Arguments and results are read from the right place, or not at all.
