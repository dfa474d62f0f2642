//! Calls into libraries take the cheap path, and none is missed in silence.
