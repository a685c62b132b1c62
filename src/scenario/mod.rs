//! YAML scenarios, run on the store.
