//! The specifications in `formats/`, held to the code.
