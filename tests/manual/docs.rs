//! The commands, scripts, links and tables in the docs.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::read;
use crate::support::skip::has_program;
use crate::support::{BINARY, Folder, Ran, project, testdata};

fn blocks<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    page.split("```")
        .skip(1)
        .step_by(2)
        .filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

/// A folder with a copy of `testdata`, both in itself and under that name.
fn samples() -> Folder {
    let folder = Folder::new();
    for file in files_under(&testdata("")) {
        for root in [testdata(""), project("")] {
            let copy = folder.path(file.strip_prefix(root).unwrap());
            std::fs::create_dir_all(copy.parent().unwrap()).unwrap();
            std::fs::copy(&file, copy).unwrap();
        }
    }
    folder
}

/// Runs `script` with the built binary on the path, and both streams as one.
fn shell(folder: &Folder, script: &str, arguments: &[&str]) -> Ran {
    let path = format!(
        "{}:{}",
        Path::new(BINARY).parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let script = format!("exec 2>&1\n{}", script.replace("cargo run -q --", "walmend"));
    let mut command = Command::new("sh");
    command
        .args(["-c", &script, "sh"])
        .args(arguments)
        .current_dir(folder.path(""))
        .env("PATH", path);
    Ran::of(command.env("TZ", "UTC"), b"")
}

#[test]
fn the_sessions_in_the_docs_print_what_they_show() {
    for page in ["README.md", "docs/runbook.md", "docs/scripting.md"] {
        let (text, folder) = (read(page), samples());
        let sessions: String = blocks(&text, "console").collect();
        let commands: Vec<_> =
            format!("\n{sessions}").split("\n$ ").skip(1).map(str::to_owned).collect();
        assert!(commands.len() >= 3, "{page}");
        for (command, shown) in
            commands.iter().map(|both| both.split_once('\n').unwrap_or((both, "")))
        {
            // It needs a server, so `tests/postgres/live/rows` checks it.
            if command.starts_with("psql ") {
                continue;
            }
            let mut programs = command.split("| ").filter_map(|part| part.split(' ').next());
            if programs.any(|it| ["jq", "sqlite3"].contains(&it) && !has_program(it)) {
                continue;
            }
            assert_eq!(
                shell(&folder, command, &[]).stdout.trim_end(),
                shown.trim_end(),
                "{page}: {command}"
            );
        }
    }
}

#[test]
fn the_first_command_of_the_readme_explains_a_crash() {
    let readme = read("README.md");
    let first = blocks(&readme, "sh")
        .flat_map(str::lines)
        .find(|line| line.starts_with("cargo run"))
        .unwrap();
    shell(&samples(), first, &[]).exits(0).says("Recovery undoes 1 change");
}

#[test]
fn the_runbook_script_recovers_whatever_it_can_without_loss() {
    let runbook = read("docs/runbook.md");
    let script = blocks(&runbook, "sh").next().unwrap();
    let unharmed: fn(&mut Vec<u8>) = |_| {};
    let cases = [
        ("crashed.wlog", unharmed, 0),
        ("crashed.wlog", |log| log.extend([0; 100]), 0),
        ("crashed.wlog", |log| log[..512].fill(0), 0),
        ("crashed.wlog", |log| log[8500] ^= 2, 0),
        ("crashed.wlog", |log| log[8490..8540].fill(7), 4),
        ("crashed.wlog", Vec::clear, 1),
        ("sqlite/shop.db", unharmed, 0),
        ("sqlite/till.db", unharmed, 0),
        ("sqlite/flipped.db", unharmed, 0),
    ];
    for (log, harm, exit) in cases {
        let folder = samples();
        let mut bytes = folder.read(log);
        harm(&mut bytes);
        folder.write(log, bytes);
        let before = folder.snapshot();
        shell(&folder, script, &[log]).exits(exit);
        if exit == 0 {
            shell(&folder, script, &[log]).exits(0).says("clean");
        } else {
            assert!(folder.snapshot() == before);
        }
        if exit == 0 && log == "crashed.wlog" {
            folder.run("values crashed.wlog").says("300").says("250");
        }
    }
}

#[test]
fn the_runbook_script_does_not_start_a_database_with_a_file_missing() {
    let runbook = read("docs/runbook.md");
    let script = blocks(&runbook, "sh").next().unwrap();
    for is_recovered in [false, true] {
        let folder = samples();
        if is_recovered {
            folder.run("recover crashed.wlog").exits(0);
        }
        std::fs::remove_file(folder.path("crashed.dat")).unwrap();
        shell(&folder, script, &["crashed.wlog"]).exits(1).says("one of its files is missing");
    }
    let folder = samples();
    std::fs::remove_file(folder.path("sqlite/shop.db-wal")).unwrap();
    shell(&folder, script, &["sqlite/shop.db"]).exits(1).says("missing-wal");
}

#[test]
fn the_table_of_findings_has_every_code_and_no_other() {
    let mut defined = BTreeSet::new();
    for file in files_under(&project("src"))
        .iter()
        .filter(|file| file.ends_with("codes.rs") || file.parent().unwrap().ends_with("codes"))
    {
        for definition in std::fs::read_to_string(file).unwrap().split("Code::").skip(1) {
            let (severity, rest) = definition.split_once('(').unwrap();
            defined.insert(format!("| `{}` | {severity} |", rest.split('"').nth(1).unwrap()));
        }
    }
    let page = read("docs/findings.md");
    let rows = page.lines().filter(|line| line.starts_with("| `"));
    let listed: BTreeSet<String> =
        rows.map(|row| row.split_inclusive('|').take(3).collect()).collect();
    assert_eq!(Vec::from_iter(defined.symmetric_difference(&listed)), Vec::<&String>::new());
}

#[test]
fn every_link_leads_to_a_file() {
    let pages = [
        files_under(&project("docs")),
        files_under(&project("formats")),
        vec![project("README.md")],
    ];
    for page in pages.concat() {
        let text = std::fs::read_to_string(&page).unwrap();
        let prose: String = text.split('`').step_by(2).collect();
        for link in prose.split("](").skip(1).filter(|link| !link.starts_with("http")) {
            let target = link.split([')', '#']).next().unwrap();
            assert!(page.with_file_name(target).exists(), "{} links to {target}", page.display());
        }
    }
}
