//! `walmend dump`.

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::logs::{canonical, destroy, imported, long, lsns};
use crate::support::{BINARY, Folder, Ran, assert_fits_schema};

#[test]
fn every_filter_on_text_and_native_logs() {
    let folder = imported(&canonical());
    folder.write("a.txt", canonical());
    let before = folder.snapshot();
    for (flags, expected) in [
        ("--from 8", &[8, 9, 10][..]),
        ("--from 2 --to 3", &[2, 3]),
        ("--from 11", &[]),
        ("--txn T1", &[1, 2, 4]),
        ("--txn T₁ --txn 3", &[1, 2, 4, 7, 8]),
        ("--txn T1,T3 --type update", &[2, 8]),
        ("--element stock", &[2, 8]),
        ("--element @15", &[5]),
        ("--element stock,price --txn T2", &[5]),
        ("--type commit,checkpoint-start", &[4, 6, 10]),
        ("--type damage", &[]),
        ("--tail 2", &[9, 10]),
        ("--tail 0", &[]),
        ("--tail 99 --to 2", &[1, 2]),
        ("--tail 2 --type start", &[3, 7]),
        ("--tail 3 --reverse", &[10, 9, 8]),
        ("--reverse --txn T2", &[10, 5, 3]),
    ] {
        for log in ["a.wlog", "a.txt"] {
            let ran = folder.run(&format!("dump {log} --format json {flags}")).exits(0);
            assert_eq!(lsns(&ran), expected, "{log} {flags}");
        }
    }
    folder.run("dump a.wlog --txn bob").exits(0).says("no transaction called `bob`");
    folder.run("dump a.wlog --element stok").exits(0).says("no element called `stok`");
    folder.run("dump a.wlog --since 14:02").exits(0).says("holds no times");
    folder.run("dump a.wlog --from 3 --to 2").exits(2);
    assert_eq!(folder.snapshot(), before);
}

#[test]
fn a_record_without_a_time_takes_the_latest_stamp() {
    let folder = imported(
        "<START T1> # 2026-03-01T14:01:59.000Z\n<T1, A, 1, 2>\n<COMMIT T1> # 2026-03-01T14:02:00.000Z\n\
         <START T2> # 2026-03-01T14:02:59.999Z\n<T2, A, 2, 3>\n<COMMIT T2> # 2026-03-01T14:03:00.000Z\n\
         <START T3> # 2026-03-01T14:02:30.000Z",
    );
    for (flags, expected) in [
        ("--since 14:02 --until 14:02", &[3, 4, 5, 7][..]),
        ("--until 2026-03-01T15:01+01:00", &[1, 2]),
        ("--since 2026-03-01T14:02:59.999Z --from 5", &[5, 6]),
        ("--until 14:02 --reverse --tail 2", &[7, 5]),
        ("--since 2026-03-02", &[]),
    ] {
        assert_eq!(
            lsns(&folder.run(&format!("dump a.wlog --format json {flags}"))),
            expected,
            "{flags}"
        );
    }
    folder
        .run("dump a.wlog --from 4 --to 4")
        .says("4     <START T2>  # 2026-03-01T14:02:59.999Z\n");
    folder.run("dump a.wlog --since noon").exits(2).says("write a time as");
}

#[test]
fn json_has_a_line_for_each_record() {
    let folder = imported(
        "<START U> <U, A, 4, 5> <U, @4096, 0x00ff, 0x01ff> <RESIZE U, 4098, 8192> <READ U, A> \
         <READ U, @9, length=2> <START CKPT(U)> <END CKPT> <COMMIT U> <END U> <CKPT> <OTHER 40, 0x>",
    );
    let ran = folder.run("dump a.wlog --format json").exits(0);
    assert!(
        ran.stdout.contains(
            r#"{"lsn":2,"type":"update","txn":"U","element":"A","before":"4","after":"5"}"#
        )
    );
    assert_eq!(
        ran.json_lines()[2..7],
        [
            json!({"lsn":3,"type":"update","txn":"U","element":"@4096","before":"0x00ff","after":"0x01ff"}),
            json!({"lsn":4,"type":"resize","txn":"U","old_length":4098,"new_length":8192}),
            json!({"lsn":5,"type":"read","txn":"U","element":"A"}),
            json!({"lsn":6,"type":"read","txn":"U","element":"@9","element_length":2}),
            json!({"lsn":7,"type":"checkpoint-start","active":["U"]}),
        ]
    );
    assert_fits_schema("dump", &ran);
    assert_fits_schema("dump", &folder.run("dump a.wlog --format json --offsets --all"));
}

#[test]
fn damage_is_shown_in_place_with_its_transactions() {
    let folder = imported(&canonical());
    destroy(&folder, 5);
    let ran = folder.run("dump a.wlog --format json").exits(4);
    assert_fits_schema("dump", &ran);
    assert_eq!(lsns(&ran), (1..=10).collect::<Vec<_>>());
    let damage = &ran.json_lines()[4];
    assert_eq!((&damage["type"], &damage["length"]), (&json!("damage"), &json!(48)));
    assert_eq!(damage["transactions"], json!(["T2"]));
    assert!(damage["message"].as_str().unwrap().contains("1 commit"), "{damage}");
    let narrow = folder.run("dump a.wlog --format json --from 5 --to 5 --reverse").exits(4);
    assert_eq!(&narrow.json(), damage);
    assert_eq!(lsns(&folder.run("dump a.wlog --format json --txn T1").exits(4)), [1, 2, 4, 5]);
    folder.run("dump a.wlog --from 6").exits(0);

    for format in ["text", "json", "yaml"] {
        let dump = folder.run(&format!("dump a.wlog --all --format {format}")).exits(4).stdout;
        folder.pipe(dump, "import - --log b.wlog").exits(1).says("lost to damage");
    }
}

#[test]
fn a_torn_tail_and_a_lost_header_copy_are_only_noted() {
    let folder = imported(&canonical());
    let (whole, clean) = (folder.read("a.wlog"), folder.run("dump a.wlog").stdout);
    folder.write("a.wlog", [&whole[..], &[0; 20]].concat());
    assert_eq!(folder.run("dump a.wlog").exits(0).says("note[torn-tail]").stdout, clean);
    folder.write("a.wlog", [&[0; 512], &whole[512..]].concat());
    assert_eq!(folder.run("dump a.wlog").exits(0).says("warning[").stdout, clean);
}

#[test]
fn threads_do_not_change_the_output() {
    let folder = imported(&long(12_000));
    destroy(&folder, 20_000);
    for flags in [&[][..], &["--reverse"], &["--tail", "30000"]] {
        let [one, many] = ["1", "4"].map(|threads| {
            let mut command =
                folder.command(["dump", "a.wlog", "--format", "json"].iter().chain(flags));
            Ran::of(command.env("WALMEND_THREADS", threads), b"").exits(4)
        });
        assert!(one.stdout == many.stdout);
        let lsns = lsns(&one);
        assert!(lsns.len() > 30_000 && lsns.windows(2).all(|pair| pair[0].abs_diff(pair[1]) == 1));
    }
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let folder = imported(&long(12_000));
    for args in [&["dump", "a.wlog"][..], &["info", "a.wlog", "--transactions"]] {
        let mut command = folder.command(args);
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), output.stderr), (Some(0), vec![]));
    }
}

#[test]
fn any_log_can_come_through_a_pipe() {
    let folder = imported(&canonical());
    let expected = folder.run("dump a.wlog").stdout;
    assert_eq!(folder.pipe(folder.read("a.wlog"), "dump -").exits(0).stdout, expected);
    let named = Ran::of(Command::new(BINARY).args(["dump", "/dev/stdin"]), canonical().as_bytes());
    assert_eq!(named.exits(0).stdout, expected);
    Folder::new().pipe("", "dump -").exits(1).says("empty");
    folder.pipe(canonical(), "dump - --follow").exits(2);
}

#[test]
fn wrong_arguments_are_named_and_change_nothing() {
    let folder = imported(&canonical());
    let before = folder.snapshot();
    for command in ["dump", "info", "values"] {
        let run = |arguments| folder.run(&format!("{command} {arguments}"));
        run(".").exits(1).says("is a directory");
        run("b.wlog").exits(1).says("cannot open b.wlog");
        run("a.dat").exits(1).says("not a log").says("Beside it lies a.wlog");
        run("a.wlog --disk stock=1").exits(2).says("not a text log");
        let mut odd = folder.command([OsStr::new(command), OsStr::from_bytes(b"\xff\x1b[2J")]);
        Ran::of(&mut odd, b"").exits(1).says(r"cannot open \xff\u{1b}[2J");
    }
    folder.run("dump a.wlog --since 23:50 --until 00:10").exits(2).says("midnight");
    assert_eq!(folder.snapshot(), before);
}
