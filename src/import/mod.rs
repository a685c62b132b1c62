//! Text, JSON or YAML to a native log and its data file.
