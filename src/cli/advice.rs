//! Completes the commands that advice quotes, so that they can be pasted as they stand.

use std::ffi::OsString;
use std::path::Path;

use clap::ArgMatches;
use clap::parser::ValueSource;

use crate::escape;

/// Flags that say how the log is to be read, and so carry over from one command to another.
const READING_FLAGS: [&str; 6] =
    ["--data", "--timeline", "--method", "--values", "--disk", "--no-check"];

/// The command that the user ran.
#[derive(Clone, Default)]
pub struct Invocation {
    command: String,
    /// `None` for a command that takes no log.
    pub log: Option<OsString>,
    flags: Vec<(String, Option<OsString>)>,
}

impl Invocation {
    pub fn new(matches: &ArgMatches) -> Self {
        let Some((command, given)) = matches.subcommand() else { return Self::default() };
        let mut invocation = Self { command: command.to_owned(), ..Self::default() };
        let definition = super::definition();
        for arg in definition.find_subcommand(command).into_iter().flat_map(|it| it.get_arguments())
        {
            let id = arg.get_id().as_str();
            if given.value_source(id) != Some(ValueSource::CommandLine) {
                continue;
            }
            for value in given.get_raw(id).into_iter().flatten().map(OsString::from) {
                match arg.get_long() {
                    Some(name) => {
                        let value = arg.get_action().takes_values().then_some(value);
                        invocation.flags.push((format!("--{name}"), value));
                    }
                    None if id == "log" => invocation.log = Some(value),
                    None => {}
                }
            }
        }
        invocation
    }

    /// `quoted` with the log and the user's flags added, if that makes a valid command.
    pub fn complete(&self, quoted: &str) -> String {
        let words: Vec<&str> = quoted.split(' ').collect();
        let (["walmend", command, ..], Some(log)) = (&words[..], &self.log) else {
            return quoted.to_owned();
        };
        let definition = super::definition();
        let arguments =
            || definition.find_subcommand(command).into_iter().flat_map(|it| it.get_arguments());
        let carries_over = |flag: &str, all: bool| {
            (all || READING_FLAGS.contains(&flag))
                && !words.contains(&flag)
                && arguments().any(|arg| arg.get_long() == flag.strip_prefix("--"))
        };
        // A pipe cannot be read again.
        let log =
            if super::input::is_stream(log.as_ref()) { Path::new("LOG") } else { log.as_ref() };
        let attempts = [*command == self.command, false].into_iter().map(|all| {
            let mut added = vec![escape::shell_word(log)];
            added.retain(|log| words.get(2) != Some(&log.as_str()));
            for (flag, value) in self.flags.iter().filter(|(flag, _)| carries_over(flag, all)) {
                added.push(flag.clone());
                added.extend(value.as_ref().map(|value| escape::shell_word(value.as_ref())));
            }
            added
        });
        let is_valid = |added: &Vec<String>| {
            let all = words.iter().copied().chain(added.iter().map(String::as_str));
            *command != "revert" && definition.clone().try_get_matches_from(all).is_ok()
        };
        let added = attempts.into_iter().find(is_valid);
        [vec![quoted.to_owned()], added.unwrap_or_default()].concat().join(" ")
    }
}
