//! A restore, as commands for a POSIX shell.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::{Map, Value, json};

use super::backups::backup_name;
use crate::engines::postgres::archive::backups::Tool;
use crate::engines::postgres::archive::recipe::{Naming, Partial, Recipe, Target};
use crate::engines::postgres::layout::Position;
use crate::escape;
use crate::logs::compression::Compression;
use crate::logs::wording::Text;

/// The new data directory. `$PGDATA` would often be the one that is in trouble.
const NEW: &str = "restored";

pub fn write_text(recipe: &Recipe, out: &mut dyn Text) {
    let steps = steps(recipe);
    out.line(&format!("\n{}\n", steps[0]));
    // The first that fails ends them all, even when they are pasted together.
    out.line(&format!("  {}\n", commands(recipe).join(" &&\n  ")));
    steps[1..].iter().for_each(|step| out.line(step));
}

pub fn document(recipe: &Recipe) -> Value {
    json!({
        "label": recipe.backup.as_ref().map(|backup| &backup.label),
        "tool": match recipe.tool {
            Tool::None => None,
            Tool::PgBackRest { .. } => Some("pgbackrest"),
            Tool::WalG { .. } => Some("wal-g"),
            Tool::Barman { .. } => Some("barman"),
        },
        "settings": Map::from_iter(settings(recipe).iter().map(|(name, value)| {
            (name.to_string(), json!(String::from_utf8_lossy(value)))
        })),
        "commands": commands(recipe),
        "steps": steps(recipe),
    })
}

/// A paragraph to read before the commands, and those for afterwards.
pub fn steps(recipe: &Recipe) -> Vec<String> {
    let backup = match (&recipe.backup, recipe.target) {
        (Some(backup), _) => format!("backup {}", backup_name(backup)),
        (None, Target::End) => "a base backup".to_owned(),
        (None, Target::Before(lsn) | Target::After(lsn)) => {
            format!("a base backup that ended before LSN {}", Position(lsn))
        }
    };
    let how = match recipe.tool {
        Tool::None => {
            "set BACKUP to the folder that holds it, unpacked, and run this as the server's user"
        }
        Tool::PgBackRest { .. } => "run this as the server's user",
        Tool::WalG { .. } => {
            "run this as the server's user. WAL-G puts tablespaces at their old paths, so use a machine where those are free"
        }
        Tool::Barman { .. } => {
            "run this as Barman's user. Barman overwrites tablespaces at their old paths, so add --tablespace NAME:PATH for each"
        }
    };
    let undo = match recipe.tool {
        Tool::Barman { .. } => "put back the archive_command that Barman has replaced, ",
        _ => "",
    };
    let further = match recipe.own_wal {
        Some(_) => ", and on through the server's own pg_wal as far as that is sound",
        None => "",
    };
    vec![
        format!("To restore {backup} into a new folder `{NEW}`{further}, {how}:"),
        format!(
            "If the backup's port is taken, add -p PORT to the options after -o. The restore is done when {NEW}.log says \"ready to accept connections\". Then check the rows."
        ),
        format!(
            "Started like this, it archives nothing, so a trial leaves no timeline in the archive. To put it into service, stop it, {undo}start it without -o, and take a new base backup."
        ),
    ]
}

fn commands(recipe: &Recipe) -> Vec<String> {
    let label = recipe.backup.as_ref().map_or("", |backup| &backup.label);
    let mut commands = vec![format!("mkdir -m 700 {NEW}")];
    match &recipe.tool {
        Tool::None => {
            // A link would lead the new server into the backup's own files.
            commands.push(format!("cp -RL \"${{BACKUP:?}}\"/. {NEW}"));
            commands.push(format!("chmod 700 {NEW}"));
            commands.extend(configure(recipe));
        }
        Tool::WalG { prefix } => {
            let prefix = escape::shell_word(prefix);
            commands.push(format!("WALG_FILE_PREFIX={prefix} wal-g backup-fetch {NEW} {label}"));
            commands.extend(configure(recipe));
        }
        // A restore clears the spool, which a running server may be using. As a flag, its path
        // would be copied into the restore_command, which refuses it.
        Tool::PgBackRest { repository, stanza } => commands.push(format!(
            "PGBACKREST_SPOOL_PATH=\"$PWD/{NEW}.work\" PGBACKREST_LOCK_PATH=\"$PWD/{NEW}.work\" pgbackrest --no-config --stanza={} --repo1-path={} --set={label}{} --target-timeline={} --pg1-path=\"$PWD/{NEW}\" --tablespace-map-all=\"$PWD/{NEW}.tablespaces\" --log-level-file=off restore",
            escape::shell_word(stanza.as_ref()),
            escape::shell_word(repository),
            target_flags(recipe.target, "--type=lsn --target", "--target-exclusive"),
            recipe.timeline,
        )),
        Tool::Barman { server } => commands.push(format!(
            "barman recover{} --target-tli={} {server} {label} \"$PWD/{NEW}\"",
            target_flags(recipe.target, "--target-lsn", "--exclusive"),
            recipe.timeline,
        )),
    }
    commands.extend(recipe.partial.as_ref().map(copy_partial));
    if let Some(folder) = recipe.own_wal.as_deref().map(escape::shell_word) {
        // Their marks keep the segments from being archived twice.
        commands.push(format!("cp -pR {folder}/0* {folder}/archive_status {NEW}/pg_wal/"));
    }
    commands.push(format!("pg_ctl start -D {NEW} -l {NEW}.log -o '{}'", start_options(recipe)));
    commands
}

fn target_flags(target: Target, lsn_flag: &str, exclusive_flag: &str) -> String {
    let (lsn, exclusive) = match target {
        Target::End => return String::new(),
        Target::Before(lsn) => (lsn, format!(" {exclusive_flag}")),
        Target::After(lsn) => (lsn, String::new()),
    };
    format!(" {lsn_flag}={}{exclusive} --target-action=promote", Position(lsn))
}

/// What holds for the first start only.
fn start_options(recipe: &Recipe) -> String {
    let has_15 = recipe.version.0 >= 15;
    let options = [
        // With archive_mode = off, the new timeline's history would never reach the archive.
        ("archive_command=", true),
        ("archive_library=", has_15),
        // A hot standby stops where the WAL has higher limits than its own settings.
        ("hot_standby=off", recipe.changes_parameters),
        // Reading ahead would meet the damage before the target is reached.
        ("recovery_prefetch=off", has_15 && recipe.target != Target::End),
    ];
    Vec::from_iter(options.iter().filter(|it| it.1).map(|it| format!("-c {}", it.0))).join(" ")
}

/// `postgresql.auto.conf` overrides every other file.
fn configure(recipe: &Recipe) -> Vec<String> {
    let file = format!("{NEW}/postgresql.auto.conf");
    // A backup of a server that was once restored still has that restore's target.
    let mut commands =
        vec![format!("printf \"recovery_target%s = ''\\n\" '' _lsn _name _time _xid >> {file}")];
    commands.extend(settings(recipe).iter().map(|(name, value)| appending(name, value, &file)));
    commands.push(format!("rm -f {NEW}/standby.signal"));
    commands.push(format!("touch {NEW}/recovery.signal"));
    commands
}

/// The command that adds the `restore_command` to `file`, which is a word for the shell.
pub fn setting_restore_command(recipe: &Recipe, file: &str) -> String {
    appending("restore_command", &restore_command(recipe), file)
}

fn appending(name: &str, value: &[u8], file: &str) -> String {
    let line = format!("{name} = {}", setting_literal(value));
    match line.contains(['"', '$', '`', '\\', '!']) {
        true => format!("printf '%s\\n' '{}' >> {file}", line.replace('\'', r"'\''")),
        false => format!("echo \"{line}\" >> {file}"),
    }
}

/// The values are bytes, as paths are. pgBackRest and Barman write their own `restore_command`.
fn settings(recipe: &Recipe) -> Vec<(&'static str, Vec<u8>)> {
    let command = match &recipe.tool {
        Tool::None => Some(restore_command(recipe)),
        Tool::WalG { prefix } => {
            Some([b"WALG_FILE_PREFIX=", &path_word(prefix)[..], b" wal-g wal-fetch %f %p"].concat())
        }
        Tool::PgBackRest { .. } | Tool::Barman { .. } => None,
    };
    let target = recipe.target.settings(&recipe.timeline).into_iter();
    let command = command.map(|command| ("restore_command", command));
    command.into_iter().chain(target.map(|(name, value)| (name, value.into_bytes()))).collect()
}

fn restore_command(recipe: &Recipe) -> Vec<u8> {
    // No path has this character, so it can stand for the folder until the end.
    const FOLDER: &str = "\0";
    let file = |naming: &Naming| {
        let subfolder = if naming.is_in_subfolder { "$(echo %f | cut -c-16)/" } else { "" };
        format!("{FOLDER}/{subfolder}%f{}", naming.suffix)
    };
    let command = match Vec::from_iter(&recipe.storage)[..] {
        [] => format!("cp {FOLDER}/%f %p"),
        [(naming, compressions)] if compressions.len() < 2 => fetch(&file(naming), compressions),

        ref several => {
            let cases = several.iter().map(|(naming, compressions)| {
                format!(
                    "if [ -e {0} ]; then {1}; el",
                    file(naming),
                    fetch(&file(naming), compressions)
                )
            });
            format!("{}se false; fi", String::from_iter(cases))
        }
    };
    Vec::from_iter(command.split(FOLDER).map(str::as_bytes)).join(&path_word(&recipe.folder)[..])
}

/// With `-f`, each program passes on unchanged what is not its own.
fn fetch(file: &str, compressions: &BTreeSet<Compression>) -> String {
    let mut programs = compressions.iter().map(|it| format!("{} -dcf", it.name()));
    match programs.next() {
        None => format!("cp {file} %p"),
        Some(first) => {
            let rest = programs.fold(String::new(), |all, program| all + " | " + &program);
            format!("{first} {file}{rest} > %p")
        }
    }
}

/// The server looks in `pg_wal` for what the archive does not give it.
fn copy_partial(Partial { name, path, compression, full_size }: &Partial) -> String {
    let read = compression.map_or("cat".to_owned(), |it| format!("{} -dc", it.name()));
    let path = escape::shell_word(path);
    format!("{read} < {path} | cat - /dev/zero | head -c {full_size} > {NEW}/pg_wal/{name}")
}

/// An absolute path as one word of a `restore_command`, which the server gives to `sh`.
fn path_word(path: &Path) -> Vec<u8> {
    let bytes = path.as_os_str().as_encoded_bytes();
    if bytes.iter().all(|byte| byte.is_ascii_alphanumeric() || b"_-+.,/:@".contains(byte)) {
        return bytes.to_vec();
    }
    let escaped = bytes.iter().flat_map(|byte| match byte {
        b'\'' => br"'\''",
        b'%' => &b"%%"[..],
        other => std::slice::from_ref(other),
    });
    b"'".iter().chain(escaped).chain(b"'").copied().collect()
}

/// `value` in quotes, as `DeescapeQuotedString` reads it, and in printable ASCII.
fn setting_literal(value: &[u8]) -> String {
    let mut literal = "'".to_owned();
    for &byte in value {
        match byte {
            b'\'' | b'\\' => literal.extend([char::from(byte); 2]),
            b' '..=b'~' => literal.push(byte.into()),
            _ => literal += &format!("\\{byte:03o}"),
        }
    }
    literal + "'"
}
