//! One finding for each bug, with advice that mends it.
