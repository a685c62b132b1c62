//! The pages in `man/`, generated from the definitions of the commands and of the log format.

use std::collections::BTreeMap;

use clap_mangen::Man;

use crate::support::project;
use crate::{read, roff};

const DATE: &str = "2026-12-21";
const SOURCE: &str = concat!("walmend ", env!("CARGO_PKG_VERSION"));

fn command_page(command: &clap::Command) -> String {
    let man = Man::new(command.clone()).date(DATE).source(SOURCE).manual("User Commands");
    let mut page = Vec::new();
    man.render_title(&mut page).unwrap();
    man.render_name_section(&mut page).unwrap();
    man.render_synopsis_section(&mut page).unwrap();
    man.render_description_section(&mut page).unwrap();
    man.render_options_section(&mut page).unwrap();
    if command.has_subcommands() {
        man.render_subcommands_section(&mut page).unwrap();
    }
    // Each section repeats the same two definitions.
    let page = String::from_utf8(page).unwrap();
    let preamble: String =
        page.split_inclusive('\n').take_while(|line| !line.starts_with(".TH")).collect();
    let related = if command.has_subcommands() { "" } else { ".BR walmend (1),\n" };
    format!(
        "{preamble}{}{}.SH \"SEE ALSO\"\n{related}.BR wlog (5)\n",
        page.replace(&preamble, ""),
        roff::closing_sections(&command.get_after_help().unwrap().to_string()),
    )
}

fn pages() -> BTreeMap<String, String> {
    let mut root = walmend::cli::definition().disable_help_subcommand(true);
    root.build();
    let name = |command: &clap::Command| command.get_display_name().unwrap_or("walmend").to_owned();
    let commands = root.get_subcommands().chain([&root]);
    let mut pages: BTreeMap<_, _> =
        commands.map(|command| (format!("{}.1", name(command)), command_page(command))).collect();
    let format = format!(
        "'\\\" t\n.TH wlog 5 {DATE} \"{SOURCE}\" \"File Formats\"\n.SH NAME\n\
         wlog \\- the native log format of walmend\n{}.SH \"SEE ALSO\"\n.BR walmend (1)\n",
        roff::from_markdown(&read("formats/wlog.md")),
    );
    pages.insert("wlog.5".into(), format);
    pages
}

#[test]
fn the_man_pages_are_current() {
    let pages = pages();
    if std::env::var_os("UPDATE_MAN").is_some() {
        pages
            .iter()
            .for_each(|(name, page)| std::fs::write(project("man").join(name), page).unwrap());
    }
    for (name, page) in &pages {
        let is_current = read(&format!("man/{name}")) == *page;
        assert!(is_current, "man/{name} is stale: UPDATE_MAN=1 cargo test --test manual");
    }
    assert_eq!(std::fs::read_dir(project("man")).unwrap().count(), pages.len(), "a page too many");
}
