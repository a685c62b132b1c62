//! What the fuzz targets share: the shape of an input, and what must hold for every log.

mod checks;
mod input;
mod seal;

pub use checks::{assert_harmless, exercise, list_and_script, read_through};
pub use input::Input;
pub use seal::{seal_postgres_wal, seal_shm, seal_wal};
