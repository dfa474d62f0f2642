//! Async tasks and fibers are the unit of a target, not the threads that run them.
