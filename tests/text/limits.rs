//! Each limit that text, JSON or YAML can reach is refused by name.

use walmend::error::ErrorKind;
use walmend::yaml;

use crate::logs::{open, records};
use crate::support::Folder;

#[track_caller]
fn exceeds(text: impl AsRef<[u8]>, limit: &str) {
    let error = open(text).err().unwrap();
    assert!(error.kind() == ErrorKind::Limit && error.message().contains(limit), "{error}");
}

#[test]
fn names_numbers_and_offsets() {
    let name = "n".repeat(255);
    open(format!("<{name}, {name}, 1, 2>")).unwrap();
    exceeds(format!("<START {name}x>"), "line 1, column 1: the limit of 255 bytes for a name");
    exceeds(format!("<T1, {name}x, 1, 2>"), "255 bytes for a name");
    exceeds("<T1, @99999999999999999999999, 1, 2>", "256 TiB");
    exceeds("<RESIZE T1, 0, 281474976710656>", "256 TiB");
    exceeds("281474976710655 <START T1>", "for an LSN");
    exceeds("<READ T1, @0, length=16777217>", "16 MiB");
}

#[test]
fn images() {
    let largest = format!("<T1, @0, 0x{}>", "ab".repeat(16 << 20));
    assert!(records(&*open(format!("# method: undo\n{largest}")).unwrap()) == [&*largest]);
    exceeds(largest.replace('>', "ab>"), "16 MiB for an image");
    exceeds(format!("<T1, A, a, {}>", "x".repeat((16 << 20) + 1)), "16 MiB for an image");
}

#[test]
fn catalog_entries_and_open_transactions() {
    let many = |each: fn(u32) -> String| (0..=1_000_000).map(each).collect::<String>();
    exceeds(
        many(|n| format!("<T1,e{n},1,2>\n")),
        "line 1000001, column 1: the limit of 1,000,000 catalog entries",
    );
    exceeds(format!("<CKPT({})>", many(|n| format!("T{n} "))), "1,000,000 transactions open");
    let folder = Folder::new();
    folder.write("a.txt", many(|n| format!("<START T{n}>\n")));
    folder.run("import a.txt --log a.wlog").exits(1).says("1,000,000 transactions open");
    folder.run("info a.txt").exits(1).says("1,000,000 transactions open");
    assert_eq!(folder.snapshot().len(), 1);
}

#[test]
fn yaml_size_depth_and_aliases() {
    let folder = Folder::new();
    folder.write("a.yaml", format!("type: header\n{}", "# padding\n".repeat(7 << 20)));
    folder.run("import a.yaml --log a.wlog").exits(1).says("64 MiB for a YAML input");

    let refusal = |text: String| yaml::parse_document::<serde_json::Value>(&text).unwrap_err();
    assert!(refusal("[".repeat(1 << 20)).message().contains("64 nested brackets"));
    assert_eq!(refusal("- ".repeat(1000) + "x").kind(), ErrorKind::Syntax);
    let wide = format!("a: &a {}\nb: [{}]", "x".repeat(1 << 20), "*a, ".repeat(100));
    assert!(refusal(wide).advice().contains("aliases"));
    let levels = (1..30).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}, *a{0}]\n", n - 1));
    refusal(format!("a0: &a0 x\n{}", levels.collect::<String>()));
    assert_eq!(yaml::parse_document::<Vec<String>>("[&a '[[', *a]").unwrap(), ["[[", "[["]);
}
