//! One function under several names, and one name for several copies.
