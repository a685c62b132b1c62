//! SQL on standard output.

use std::io::{self, IsTerminal, Write};

use super::Out;
use crate::escape;

/// Passes a script on. SQL cannot escape a character in a name, so a terminal gets those escaped.
pub struct ScriptOut<'a> {
    out: &'a mut Out,
    /// The line so far, where the output is a terminal.
    line: Option<Vec<u8>>,
}

impl<'a> ScriptOut<'a> {
    pub fn new(out: &'a mut Out) -> Self {
        Self { line: io::stdout().is_terminal().then(Vec::new), out }
    }
}

impl Write for ScriptOut<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(line) = &mut self.line else { return self.out.write(bytes) };
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            line.extend(piece);
            if line.pop_if(|last| *last == b'\n').is_some() {
                let text = String::from_utf8_lossy(line).replace('\t', " ");
                self.out.line(escape::text(&text));
                line.clear();
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
