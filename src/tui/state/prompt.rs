//! The line that the user types at.

use super::Browser;
use crate::escape;
use crate::tui::command::{Command, Direction, GoToTarget, PromptKind, View};
use crate::tui::read::{Filter, Pattern};

pub struct Prompt {
    pub kind: PromptKind,
    pub text: String,
}

impl Browser {
    pub(super) fn edit_prompt(&mut self, command: Command) {
        const MAX_LENGTH: usize = 1000;
        let Some(mut prompt) = self.prompt.take() else { return };
        match command {
            Command::Submit => return self.answer(prompt),
            // As in less and vim, erasing nothing leaves the prompt.
            Command::Erase if prompt.text.pop().is_none() => return,
            Command::EraseAll => prompt.text.clear(),
            Command::Type(c) if !escape::is_unsafe(c) && prompt.text.len() < MAX_LENGTH => {
                prompt.text.push(c)
            }
            _ => {}
        }
        self.prompt = Some(prompt);
    }

    fn answer(&mut self, Prompt { kind, text }: Prompt) {
        let log = self.log.clone();
        let info = log.info();
        let pattern = (!text.is_empty()).then(|| Pattern::new(&text));
        match kind {
            PromptKind::Search => {
                let is_new = pattern.is_some();
                self.search = pattern.or(self.search.take());
                self.find_match(Direction::Forward, is_new);
            }
            PromptKind::Filter => self.records.set_filter(pattern.map(Filter::Text)),
            PromptKind::SearchChanges => self.narrow(|filter| filter.search = pattern),
            PromptKind::Table => self.narrow(|filter| filter.table = pattern.map(|it| it.text)),
            PromptKind::MinRows => match text.replace([',', '_', ' '], "").parse() {
                Ok(rows) => self.narrow(|filter| filter.min_rows = rows),
                Err(_) if text.is_empty() => self.narrow(|filter| filter.min_rows = 0),
                Err(_) => self.notify(format!("\"{text}\" is not a number of rows.")),
            },
            PromptKind::GoToChange => self.go_to_change(&text),
            PromptKind::ScriptName => self.write_script(text),
            PromptKind::GoTo => match GoToTarget::parse(&text, info.driver.lsn_notation) {
                Some(target) if self.view == View::Recovery => self.step_to(target),
                Some(target) => self.go_to(target),
                None if text.is_empty() => {}
                None => self.notify(format!(
                    "\"{text}\" is not an LSN such as {}, or a percentage such as 50%.",
                    info.lsn(info.last_lsn)
                )),
            },
        }
    }
}
