//! Takes the numbered steps out of a report, and carries them out as a user would.

use super::server::{DEBIAN, Server};
use crate::support::Ran;

#[derive(Debug)]
pub struct Step {
    pub text: String,
    pub commands: Vec<String>,
}

pub fn steps_in(ran: &Ran) -> Vec<Step> {
    let mut steps: Vec<Step> = Vec::new();
    for line in ran.stdout.lines() {
        if let Some(text) = line.strip_prefix(&format!("{:>2}. ", steps.len() + 1)) {
            steps.push(Step { text: text.to_owned(), commands: Vec::new() });
        } else if let Some((step, command)) = steps.last_mut().zip(line.strip_prefix("      ")) {
            step.commands.push(command.to_owned());
        }
    }
    assert!(!steps.is_empty(), "no steps in\n{}", ran.stdout);
    steps
}

impl Server {
    /// Runs `line` in a shell of the server's user. No test cuts the power, so `sync` need not
    /// wait for the whole machine's writes.
    pub fn shell(&self, line: &str) -> Ran {
        let path = format!("{}:{DEBIAN}:/usr/bin:/bin", self.programs.display());
        let script = format!("sync() {{ :; }}\n{line}");
        Ran::of(self.command("sh").env("PATH", path).args(["-c", &script]), b"")
    }

    /// Pastes every command of `steps`, and gives all that they printed. Each must succeed.
    pub fn paste(&self, steps: &[Step]) -> String {
        let commands = steps.iter().flat_map(|step| &step.commands);
        commands.map(|it| self.shell(it).exits(0)).map(|ran| ran.stdout + &ran.stderr).collect()
    }
}
