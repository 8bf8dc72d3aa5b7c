//! What was released must keep working. Add to these files at each release, and change nothing that is in them.

#[cfg(feature = "cli")]
mod command;
#[macro_use]
mod library;
mod second_library;
