//! How violations fold into findings, and what is advised.
