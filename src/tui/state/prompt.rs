//! The line that the user types at.

use super::Browser;
use crate::escape;
use crate::record::Lsn;
use crate::tui::command::{Command, Question, View, Way};
use crate::tui::read::{Filter, Pattern};

pub struct Prompt {
    pub question: Question,
    pub text: String,
}

/// Where the user wants to go.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Destination {
    Lsn(Lsn),
    /// From 0 to 1.
    Share(f64),
}

impl Destination {
    fn parse(text: &str) -> Option<Self> {
        let text = text.to_ascii_lowercase().replace([',', '_', ' '], "");
        match text.strip_suffix('%') {
            Some(percent) => {
                let percent =
                    percent.parse().ok().filter(|percent| (0.0..=100.0).contains(percent));
                percent.map(|percent: f64| Self::Share(percent / 100.0))
            }
            None => text.trim_start_matches("lsn").parse().ok().map(Self::Lsn),
        }
    }
}

impl Browser {
    pub(super) fn edit_prompt(&mut self, command: Command) {
        const LONGEST: usize = 1000;
        let Some(mut prompt) = self.prompt.take() else { return };
        match command {
            Command::Submit => return self.answer(prompt),
            // As in less and vim, erasing nothing leaves the prompt.
            Command::Erase if prompt.text.pop().is_none() => return,
            Command::EraseAll => prompt.text.clear(),
            Command::Type(c) if !escape::is_unsafe(c) && prompt.text.len() < LONGEST => {
                prompt.text.push(c)
            }
            _ => {}
        }
        self.prompt = Some(prompt);
    }

    fn answer(&mut self, Prompt { question, text }: Prompt) {
        let pattern = (!text.is_empty()).then(|| Pattern::new(&text));
        match question {
            Question::Search => {
                let is_new = pattern.is_some();
                self.search = pattern.or(self.search.take());
                self.find_match(Way::Forward, is_new);
            }
            Question::Filter => self.records.set_filter(pattern.map(Filter::Text)),
            Question::GoTo => match Destination::parse(&text) {
                Some(destination) if self.view == View::Recovery => self.step_to(destination),
                Some(destination) => self.go_to(destination),
                None if text.is_empty() => {}
                None => self.say(format!(
                    "\"{text}\" is no place. Type an LSN such as 120, or a share such as 50%."
                )),
            },
        }
    }
}
