//! Processes that have a language runtime, or libraries with locks of their own.
