//! A model of the server's start.

pub mod folders;
