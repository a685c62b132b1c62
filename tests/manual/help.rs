//! `--help` and completions.

use crate::support::{Folder, Ran};

fn command_names() -> Vec<String> {
    walmend::cli::definition()
        .get_subcommands()
        .map(|command| command.get_name().to_owned())
        .collect()
}

#[test]
fn help_opens_with_the_purpose_and_ends_with_examples() {
    let folder = Folder::new();
    for name in command_names().into_iter().chain([String::new()]) {
        let help = folder.run(&format!("{name} --help")).exits(0).stdout;
        assert!(!help.starts_with("Usage") && !help.contains('\x1b'), "{help}");
        let (statuses, examples) = help.split_once("\nExamples:\n").expect(&help);
        assert!(statuses.contains("\nExit status:\n  0  "), "{help}");
        assert!(examples.contains(&format!("walmend {name}")), "{help}");
    }
}

#[test]
fn every_example_is_a_valid_command_line() {
    let root = walmend::cli::definition();
    for command in root.get_subcommands().chain([&root]) {
        let help = command.get_after_help().unwrap().to_string();
        for example in help.split_once("Examples:").unwrap().1.split("walmend ").skip(1) {
            let line = example.split(['|', '>', '&', '#', '\n']).next().unwrap();
            let quoted = line.split('\'').enumerate();
            let words = quoted.flat_map(|(index, part)| match index % 2 {
                0 => part.split_whitespace().collect(),
                _ => vec![part],
            });
            let parsed = root.clone().try_get_matches_from(["walmend"].into_iter().chain(words));
            parsed.unwrap_or_else(|error| panic!("walmend {line}\n{error}"));
        }
    }
}

#[test]
fn completions_know_every_command() {
    for shell in ["bash", "zsh", "fish"] {
        let script = Folder::new().run(&format!("completions {shell}")).exits(0).stdout;
        assert!(
            command_names().iter().all(|name| script.contains(name)) && script.contains("dry-run")
        );
    }
}

#[test]
fn colour_appears_on_a_terminal_unless_no_color_is_set() {
    let folder = Folder::with(&["crashed.wlog"]);
    for (variables, is_coloured) in [(&[][..], true), (&[("NO_COLOR", "1")], false)] {
        let terminal = nix::pty::openpty(None, None).unwrap();
        let mut command = folder.command(["verify", "crashed.wlog"]);
        command.env_clear().env("TERM", "xterm").envs(variables.iter().copied());
        assert_eq!(command.stdout(terminal.slave).status().unwrap().code(), Some(3));
        let mut shown = [0; 64];
        let length = nix::unistd::read(&terminal.master, &mut shown).unwrap();
        assert_eq!(shown[..length].contains(&0x1b), is_coloured);
    }
    let piped = Ran::of(folder.command(["verify", "crashed.wlog"]).env("TERM", "xterm"), b"");
    assert!(!piped.stdout.contains('\x1b'));
}
