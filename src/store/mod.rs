//! The embeddable writer.
