//! The daemon's page, in a browser.
