//! Completes the commands that advice suggests, so that they can be pasted as they stand.

use std::ffi::OsString;
use std::path::Path;

use clap::ArgMatches;
use clap::parser::ValueSource;

use crate::advice::SuggestedCommand;
use crate::escape;

/// Flags that say how the log is to be read, and so carry over from one command to another.
const READING_FLAGS: [&str; 6] =
    ["--data", "--timeline", "--method", "--values", "--disk", "--no-check"];

/// The commands in which `--archive` names the same thing: a folder with copies of the log's files.
const TAKE_COPIES: [&str; 3] = ["verify", "recover", "repair"];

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

    /// The same with only the flags that say how the log is read, and those in `others`.
    pub fn for_reading(&self, others: &[&str]) -> Self {
        let mut reading = self.clone();
        reading.flags.retain(|(flag, _)| READING_FLAGS.iter().chain(others).any(|it| it == flag));
        reading
    }

    /// The same on a copy of the log, which belongs to `data`.
    pub fn on_copy(&self, copy: &Path, data: &Path) -> Self {
        let mut other = Self { log: Some(copy.into()), ..self.clone() };
        other.flags.retain(|(flag, _)| flag != "--data");
        other.flags.insert(0, ("--data".into(), Some(data.into())));
        other
    }

    /// `command` with the user's log and as many of their flags as still make it a valid command.
    /// Its arguments may end in a pipe, whose last word is a file to be made.
    pub fn complete(&self, command: SuggestedCommand<'_>) -> String {
        let pipe_at = command.arguments.iter().position(|&word| word == "|");
        let (arguments, pipe) =
            command.arguments.split_at(pipe_at.unwrap_or(command.arguments.len()));
        let own = self.with_log_and_flags(SuggestedCommand { arguments, ..command });
        match pipe.split_last() {
            Some((file, program)) => format!("{own} {} {}", program.join(" "), free_name(file)),
            None => own,
        }
    }

    fn with_log_and_flags(&self, command: SuggestedCommand<'_>) -> String {
        let log = self.log.as_deref().map(Path::new);
        // `revert` takes a rescue file, and the flags for one log say nothing of another.
        let is_for_log = command.name != "revert" && command.file.is_none_or(|it| Some(it) == log);
        let Some(log) = log.filter(|_| is_for_log) else { return command.to_string() };
        // A pipe cannot be read again.
        let log = if super::input::is_stream(log) { Path::new("LOG") } else { log };
        let definition = super::definition();
        let Some(subcommand) = definition.find_subcommand(command.name) else {
            return command.to_string();
        };
        let has_flag = |name| self.flags.iter().any(|(flag, _)| flag == name);
        let keeps_archive = has_flag("--archive")
            && !has_flag("--from-backup")
            && [&self.command, command.name].iter().all(|name| TAKE_COPIES.contains(name));
        // The user's own folder takes the place of the placeholder.
        let arguments =
            command.arguments.strip_suffix(&["--archive", "DIR"]).filter(|_| keeps_archive);
        let command =
            SuggestedCommand { arguments: arguments.unwrap_or(command.arguments), ..command };
        let takes = |flag: &str| {
            !command.arguments.contains(&flag)
                && subcommand.get_arguments().any(|arg| arg.get_long() == flag.strip_prefix("--"))
        };
        let with_flags = |carries_over: &dyn Fn(&str) -> bool| {
            let mut added = Vec::new();
            for (flag, value) in
                self.flags.iter().filter(|(flag, _)| carries_over(flag) && takes(flag))
            {
                added.push(flag.clone());
                added.extend(value.as_ref().map(|value| escape::shell_word(value.as_ref())));
            }
            let on_log = SuggestedCommand { file: Some(log), ..command };
            let words = [command.name, "LOG"].into_iter().chain(command.arguments.iter().copied());
            let words = words.chain(added.iter().map(String::as_str));
            subcommand.clone().try_get_matches_from(words).ok()?;
            Some(Vec::from_iter([on_log.to_string()].into_iter().chain(added)).join(" "))
        };
        let with_all = (command.name == self.command).then(|| with_flags(&|_| true)).flatten();
        with_all
            .or_else(|| {
                with_flags(&|flag| {
                    READING_FLAGS.contains(&flag) || (keeps_archive && flag == "--archive")
                })
            })
            .unwrap_or_else(|| command.to_string())
    }
}

/// `new.db`, or `new2.db` if that exists: it may be the very file that the command reads.
fn free_name(name: &str) -> String {
    let numbered = (2..100).map(|number| name.replacen('.', &format!("{number}."), 1));
    let mut names = [name.to_owned()].into_iter().chain(numbered);
    names.find(|name| !Path::new(name).exists()).unwrap_or_else(|| "NEW".into())
}
