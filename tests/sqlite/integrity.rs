//! The check of a database's structure, held to SQLite's own.
