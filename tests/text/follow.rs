//! `walmend dump --follow`.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use walmend::disk::RealDisk;
use walmend::format::native::{NewLog, Writer};
use walmend::record::{Body, Catalog, Method, TxnId};

use crate::support::Folder;

pub struct Follower {
    child: Child,
    lines: Receiver<String>,
}

impl Follower {
    pub fn start(folder: &Folder, line: &str) -> Self {
        let mut command = folder.command(line.split_whitespace());
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let (stdout, (sender, lines)) = (child.stdout.take().unwrap(), mpsc::channel());
        std::thread::spawn(move || {
            BufReader::new(stdout).lines().try_for_each(|line| sender.send(line.unwrap()))
        });
        Self { child, lines }
    }

    pub fn next(&self) -> String {
        self.lines.recv_timeout(Duration::from_secs(60)).unwrap()
    }

    #[track_caller]
    fn shows(&self, expected: &[&str]) {
        expected.iter().for_each(|line| assert_eq!(self.next(), *line));
    }

    #[track_caller]
    fn stays_quiet(&self) {
        assert_eq!(self.lines.recv_timeout(Duration::from_millis(400)).ok(), None);
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

fn append(folder: &Folder, name: &str, bytes: &[u8]) {
    std::fs::File::options()
        .append(true)
        .open(folder.path(name))
        .unwrap()
        .write_all(bytes)
        .unwrap();
}

#[test]
fn it_survives_compaction_and_a_half_written_record() {
    let (folder, catalog) = (Folder::new(), Catalog::default());
    let new_log = NewLog::new(Method::Redo, None, &catalog);
    let mut writer = Writer::create(&RealDisk, &folder.path("a.wlog"), new_log).unwrap();
    let write = |writer: &mut Writer, bodies: &[Body<'_>]| {
        for body in bodies {
            writer.append(body, None).unwrap();
        }
        writer.sync().unwrap();
    };
    write(&mut writer, &[Body::Start(TxnId(1)), Body::Commit(TxnId(1)), Body::Checkpoint(&[])]);
    let mut follower = Follower::start(&folder, "dump a.wlog --follow --tail 1 --to 6");
    follower.shows(&["# method: redo", "3     <CKPT>"]);

    append(&folder, "a.wlog", &[7; 13]);
    follower.stays_quiet();
    write(&mut writer, &[Body::Start(TxnId(2))]);
    follower.shows(&["4     <START T2>"]);

    writer.compact(&RealDisk, 3).unwrap();
    write(&mut writer, &[Body::Commit(TxnId(2)), Body::Start(TxnId(3)), Body::Abort(TxnId(3))]);
    follower.shows(&["5     <COMMIT T2>", "6     <START T3>"]);
    assert_eq!(follower.child.wait().unwrap().code(), Some(0));
}

#[test]
fn a_text_line_counts_once_it_is_whole() {
    let folder = Folder::new();
    folder.write("a.txt", "T1 A 4 5\nT1 A 5 6");
    let follower = Follower::start(&folder, "dump a.txt --follow");
    follower.shows(&["# method: undo-redo", "1     <T1, A, 4, 5>"]);
    follower.stays_quiet();
    append(&folder, "a.txt", b"0\n");
    follower.shows(&["2     <T1, A, 5, 60>"]);
    folder.write("a.txt", "T2 B 1 2\n");
    follower.shows(&["1     <T2, B, 1, 2>"]);
}

#[test]
fn it_ends_when_its_reader_does_even_if_the_log_is_idle() {
    let folder = Folder::new();
    folder.write("a.txt", "<START T1>\n");
    let mut child =
        folder.command(["dump", "a.txt", "--follow"]).stdout(Stdio::piped()).spawn().unwrap();
    BufReader::new(child.stdout.take().unwrap()).lines().take(2).for_each(drop);
    assert_eq!(child.wait().unwrap().code(), Some(0));
}
