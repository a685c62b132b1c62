//! What a file system says of its files and of itself, beyond their bytes.

/// Who may use a file or folder on Unix.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Permissions {
    pub owner: u32,
    /// The bits that `chmod` sets.
    pub mode: u32,
}

/// The room on a file system, without what it reserves for the superuser.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Space {
    pub free_bytes: u64,
    pub total_bytes: u64,
    /// How many more files it can hold. `None` if it has no such limit.
    pub free_inodes: Option<u64>,
    pub is_read_only: bool,
}
