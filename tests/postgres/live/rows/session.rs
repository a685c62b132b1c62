//! A connection that stays open, so that the transactions of several can interleave.

use std::io::{BufRead, BufReader, PipeReader, Write};
use std::process::{Child, Stdio};

use crate::listing::Step;
use crate::live::server::Server;

const END: &str = "end of the answer";
/// The errors that a drawn statement may meet. Any other is a fault of the test.
const REFUSALS: [&str; 4] =
    ["lock timeout", "duplicate key", "violates foreign key", "current transaction is aborted"];

pub struct Session {
    psql: Child,
    output: BufReader<PipeReader>,
}

#[derive(Default)]
pub struct Answer {
    pub text: String,
    /// What the triggers listed.
    pub steps: Vec<Step>,
    pub is_refused: bool,
}

impl Session {
    /// Only one session acts at a time, so one that waits for a lock would wait for ever. It gives up.
    pub fn open(server: &Server) -> Self {
        let (reader, writer) = std::io::pipe().unwrap();
        let mut psql = server.command("psql");
        psql.args(["-XqAt", "-v", "VERBOSITY=terse"]).env("PGOPTIONS", "-c lock_timeout=5");
        psql.stdin(Stdio::piped()).stdout(writer.try_clone().unwrap()).stderr(writer);
        let mut session = Self { psql: psql.spawn().unwrap(), output: BufReader::new(reader) };
        drop(psql);
        // It must be connected before another session can lock a catalog.
        session.ask("select");
        session
    }

    pub fn ask(&mut self, sql: &str) -> Answer {
        // If a COPY is refused, psql takes its rows for the start of a statement, which `\r` clears.
        let end = if sql.ends_with("\\.") { "\n\\r" } else { ";" };
        writeln!(self.psql.stdin.as_ref().unwrap(), "{sql}{end}\n\\echo {END}").unwrap();
        let mut answer = Answer::default();
        for line in (&mut self.output).lines().map(Result::unwrap) {
            if line == END {
                return answer;
            } else if let Some(step) =
                line.strip_prefix("NOTICE:  ").filter(|it| it.starts_with('{'))
            {
                answer.steps.push(serde_json::from_str(step).unwrap());
            } else if line.starts_with("ERROR:") {
                assert!(REFUSALS.iter().any(|it| line.contains(it)), "{sql}\n{line}");
                answer.is_refused = true;
            } else {
                answer.text += &line;
            }
        }
        panic!("psql ended at {sql}\n{}", answer.text)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // Waiting closes its input, on which it ends.
        let _ = self.psql.wait();
    }
}
