//! What the fuzz targets share: the shape of an input, and what must hold for every log.

mod checks;
mod input;
mod seal;

pub use checks::{exercise, read_through};
pub use input::Input;
pub use seal::{seal_shm, seal_wal};
