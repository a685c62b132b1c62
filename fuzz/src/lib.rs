//! What the fuzz targets share: the shape of an input, and what must hold for every log.

mod checks;
mod input;

pub use checks::{exercise, read_through};
pub use input::Input;
