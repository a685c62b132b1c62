//! The terminal browser: its screens, its keys, and the real binary in a pseudo-terminal.

#[path = "../support/mod.rs"]
mod support;

mod background;
mod changes;
mod driver;
mod logs;
mod manual;
mod moving;
mod picture;
mod postgres;
mod replay;
mod rows;
mod screens;
mod seam;
mod terminal;
mod toy;
mod undo;
