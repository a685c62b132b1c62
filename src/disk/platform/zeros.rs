//! Finds the holes of a sparse file by reading it, where the system's own answer is not relied on.

use crate::disk::ReadFile;

const BLOCK: usize = 4096;

/// [`ReadFile::next_data`], looking one block ahead. It never skips the file's last byte.
pub fn skip_zero_block(file: &dyn ReadFile, offset: u64) -> u64 {
    let mut bytes = [0; BLOCK + 1];
    let is_whole = file.read_at(&mut bytes, offset).is_ok_and(|read| read == bytes.len());
    if is_whole && bytes[..BLOCK] == [0; BLOCK] { offset + BLOCK as u64 } else { offset }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_block_of_zeros_is_skipped() {
        let mut file = vec![0; 3 * BLOCK];
        file[2 * BLOCK - 1] = 1;
        assert_eq!([0, 4096, 8192].map(|at| skip_zero_block(&file, at)), [4096, 4096, 8192]);
    }
}
