//! Analysis, plan, apply.
