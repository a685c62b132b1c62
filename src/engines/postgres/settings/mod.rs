//! The settings that a server would start with: `SelectConfigFiles` and `ProcessConfigFile`.

mod syntax;

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use super::wal::files::{file_name, is_file, list};
use crate::disk::{ReadDisk, Source, folder_of, same_file};
use crate::error::{Error, Result};

const MAIN_FILE: &str = "postgresql.conf";
const MAX_FILE: usize = 4 << 20;
/// The server allows ten levels of includes. This bounds their number too.
const MAX_FILES: usize = 1000;
const MAX_DEPTH: u8 = 10;

#[derive(Debug, Clone, Default)]
pub struct Settings {
    /// Where `postgresql.conf` is. `None` if it was not found.
    pub main_file: Option<PathBuf>,
    /// What keeps the server from reading its settings.
    pub faults: Vec<(PathBuf, Fault)>,
    /// The files that walmend could not read, each with the reason.
    pub unread: Vec<(PathBuf, String)>,
    values: BTreeMap<String, String>,
    /// Those of the last start's command line. The next may repeat them, or not.
    options: BTreeMap<String, String>,
    /// Whether the last start named a main file that cannot be seen here, as in a container.
    has_hidden_main_file: bool,
    files_read: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Missing,
    /// On the line with this number.
    Syntax(usize),
    NestedTooDeep,
}

impl Settings {
    /// Those of the data directory `home`. What cannot be read is noted, and is no error.
    pub fn read(disk: &dyn ReadDisk, home: &Path) -> Self {
        let mut settings = Self::default();
        let options = settings.text(disk, &home.join("postmaster.opts")).unwrap_or_default();
        let options = command_line(&options);
        let own = home.join(MAIN_FILE);
        let elsewhere = places_elsewhere(disk, home, &options).into_iter().find(|path| {
            let mut other = Self::default();
            other.include(disk, path, 0);
            // A copy of a data directory still names the original's file.
            let named = other.get("data_directory").or(options.get("-D").map(String::as_str));
            !other.faults.contains(&(path.clone(), Fault::Missing))
                && named.is_some_and(|named| same_file(disk, named.as_ref(), home))
        });
        // initdb puts pg_hba.conf beside it, and packages that move the one also move the other.
        let is_due_here = settings.exists(disk, &own)
            || (!options.contains_key("config_file")
                && settings.exists(disk, &home.join("pg_hba.conf")));
        settings.main_file = elsewhere.or(is_due_here.then_some(own));
        if let Some(path) = settings.main_file.clone() {
            settings.include(disk, &path, 0);
        }
        let automatic = home.join("postgresql.auto.conf");
        if settings.exists(disk, &automatic) {
            settings.include(disk, &automatic, 0);
        }
        settings.has_hidden_main_file = options
            .get("config_file")
            .is_some_and(|path| !is_file(disk, &home.join(path)).unwrap_or(false));
        settings.options = options;
        settings
    }

    /// Whether there is no sign of a `postgresql.conf` for this directory anywhere.
    pub fn lacks_main_file(&self) -> bool {
        self.main_file.is_none() && !self.has_hidden_main_file
    }

    /// Whether all were read, so that a setting which is absent has its default.
    pub fn are_known(&self) -> bool {
        self.main_file.is_some() && self.faults.is_empty() && self.unread.is_empty()
    }

    /// As the last start had it. `None` if it is not set, or is empty.
    pub fn get(&self, name: &str) -> Option<&str> {
        let value = self.options.get(name).or(self.values.get(name));
        value.map(String::as_str).filter(|value| !value.is_empty())
    }

    /// As [`Self::get`], for a start with nothing on its command line.
    pub fn in_files(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    /// Whether it passes `test` both with the last command line and without. Only then is it sure.
    pub fn is_surely(&self, name: &str, default: &str, test: impl Fn(&str) -> bool) -> bool {
        let mut values = [self.get(name), self.in_files(name)].into_iter();
        self.are_known() && values.all(|it| test(&it.unwrap_or(default).to_ascii_lowercase()))
    }

    /// The most that the next start can have. `None` if it cannot be told.
    pub fn highest(&self, name: &str, default: u32) -> Option<u32> {
        let parse = |it: Option<&str>| it.map_or(Some(default), |it| it.trim().parse().ok());
        Some(parse(self.get(name))?.max(parse(self.in_files(name))?)).filter(|_| self.are_known())
    }

    pub fn is_on(&self, name: &str, default: bool) -> bool {
        self.get(name).map_or(default, means_on)
    }

    fn include(&mut self, disk: &dyn ReadDisk, path: &Path, depth: u8) {
        self.files_read += 1;
        if depth > MAX_DEPTH || self.files_read > MAX_FILES {
            self.faults.truncate(MAX_FILES);
            return self.faults.push((path.to_owned(), Fault::NestedTooDeep));
        }
        let Some(text) = self.text(disk, path) else {
            return self.faults.push((path.to_owned(), Fault::Missing));
        };
        for (number, line) in (1..).zip(text.split('\n')) {
            let Ok(setting) = syntax::parse_line(line) else {
                return self.faults.push((path.to_owned(), Fault::Syntax(number)));
            };
            let Some((name, value)) = setting else { continue };
            let other = folder_of(path).join(&value);
            match name.as_str() {
                "include_if_exists" if !self.exists(disk, &other) => {}
                "include" | "include_if_exists" => self.include(disk, &other, depth + 1),
                "include_dir" => self.include_folder(disk, &other, depth + 1),
                _ => drop(self.values.insert(name, value)),
            }
        }
    }

    fn include_folder(&mut self, disk: &dyn ReadDisk, folder: &Path, depth: u8) {
        let Some(paths) = self.noting_failure(folder, list(disk, folder)) else {
            return self.faults.push((folder.to_owned(), Fault::Missing));
        };
        for path in paths {
            let name = file_name(&path);
            if name.ends_with(".conf") && !name.starts_with('.') && !disk.is_folder(&path) {
                self.include(disk, &path, depth);
            }
        }
    }

    fn exists(&mut self, disk: &dyn ReadDisk, path: &Path) -> bool {
        self.noting_failure(path, is_file(disk, path)).unwrap_or(false)
    }

    /// `None` if the file is missing.
    fn text(&mut self, disk: &dyn ReadDisk, path: &Path) -> Option<String> {
        let bytes = Source::open(disk, path).and_then(|file| file.read_vec(0, MAX_FILE + 1));
        let bytes = self.noting_failure(path, bytes)?;
        if bytes.len() > MAX_FILE {
            self.unread.push((path.to_owned(), "it is too long".to_owned()));
            return Some(String::new());
        }
        Some(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// `None` if there is nothing at `path`. What cannot be read is noted, and taken as empty.
    fn noting_failure<T: Default>(&mut self, path: &Path, read: Result<T>) -> Option<T> {
        let is_absent = |error: &Error| {
            error.is_io(io::ErrorKind::NotFound) || error.is_io(io::ErrorKind::NotADirectory)
        };
        match read {
            Ok(read) => Some(read),
            Err(error) if is_absent(&error) => None,
            Err(error) => {
                self.unread.push((path.to_owned(), error.message().to_owned()));
                Some(T::default())
            }
        }
    }
}

pub fn means_on(value: &str) -> bool {
    let value = value.to_ascii_lowercase();
    !(value == "0" || value.starts_with("of") || value.starts_with(['f', 'n']))
}

/// The settings in `postmaster.opts`, which holds the last start's arguments, each in double quotes.
/// The data directory is under `-D`.
fn command_line(text: &str) -> BTreeMap<String, String> {
    let arguments = text.trim_end().trim_end_matches('"').split_once(" \"").unwrap_or_default().1;
    let (mut arguments, mut settings) = (arguments.split("\" \""), BTreeMap::new());
    while let Some(argument) = arguments.next() {
        let (flag, attached) = argument.split_at_checked(2).unwrap_or_default();
        if !["-c", "--", "-D", "-N"].contains(&flag) {
            continue;
        }
        let value =
            if attached.is_empty() { arguments.next().unwrap_or_default() } else { attached };
        let (name, value) = match flag {
            "-D" => (flag.to_owned(), value),
            "-N" => ("max_connections".to_owned(), value),
            _ => {
                let (name, value) = value.split_once('=').unwrap_or_default();
                (name.replace('-', "_").to_ascii_lowercase(), value)
            }
        };
        settings.insert(name, value.to_owned());
    }
    settings
}

/// Where the main file may be, other than in `home`: where the last start found it, or where
/// Debian keeps that of `/var/lib/postgresql/VERSION/NAME`.
fn places_elsewhere(
    disk: &dyn ReadDisk,
    home: &Path,
    options: &BTreeMap<String, String>,
) -> Vec<PathBuf> {
    let real = disk.resolve(home).unwrap_or_else(|_| home.to_owned());
    let debian =
        Path::new("/etc/postgresql").join(file_name(folder_of(&real))).join(file_name(&real));
    let folders = options.get("-D").map(PathBuf::from).into_iter().chain([debian]);
    let places = options.get("config_file").map(PathBuf::from).into_iter();
    let places = places.chain(folders.map(|folder| folder.join(MAIN_FILE)));
    places.filter(|path| path.is_absolute() && !same_file(disk, folder_of(path), home)).collect()
}
