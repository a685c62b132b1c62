//! The gate against the server itself. Each seed draws a history of what operators do, and harms one
//! file of the result, or none. The gate gives its verdict, and then the server is started.
//!
//! `WALMEND_HISTORIES` is how many seeds are tried, from `WALMEND_SEED` on.

mod harm;
mod history;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use self::harm::Harm;
use self::history::{Subject, World};
use super::server::{Server, number, versions};

#[test]
#[ignore = "needs PostgreSQL"]
fn the_gate_agrees_with_the_server() {
    let (first, count) = (number("WALMEND_SEED", 0), number("WALMEND_HISTORIES", 24));
    for programs in versions() {
        let (template, mut tally, mut failed) =
            (history::template(&programs), BTreeMap::new(), Vec::new());
        for seed in first..first + count {
            match catch_unwind(AssertUnwindSafe(|| try_seed(&template, seed))) {
                Ok(outcome) => *tally.entry(outcome).or_insert(0) += 1,
                Err(_) => failed.push(seed),
            }
        }
        println!("{}: {tally:#?}", programs.display());
        assert!(failed.is_empty(), "seeds {failed:?} fail on {}", programs.display());
    }
}

/// Says what came of the seed, and panics if the gate was wrong.
fn try_seed(template: &Server, seed: u64) -> &'static str {
    let mut world = World::new(template, fastrand::Rng::with_seed(seed));
    let mut subject = world.draw();
    let harm = Harm::draw(&mut world.rng, &subject, &world.archive.folder.path(""));
    let story = format!("seed {seed}: {}; harm: {harm:?}", world.story.join(", "));
    let first = try_start(&mut subject, harm.as_ref(), &story);
    println!("{story}: {first}");
    // A start that fails leaves its traces, such as a renamed label, and the gate is asked again.
    if first.ends_with("fails") {
        try_start(&mut subject, harm.as_ref(), &format!("{story}; after a failed start"));
    }
    first
}

fn try_start(subject: &mut Subject, harm: Option<&Harm>, story: &str) -> &'static str {
    let gate = subject.server.walmend("recover --dry-run data");
    let forecast = subject.server.walmend("recover --dry-run data --deep --format json");
    let findings = || forecast.json_lines().first().map(|it| it["findings"].clone());
    let is_proved = harm.is_none_or(|harm| harm.leaves_proof(subject));
    let fate = subject.start(gate.code == 0);
    let context =
        format!("{story}\n{}{}\n{fate:?}\n{}", gate.stdout, gate.stderr, subject.server.log());
    subject.server.kill();
    assert!([0, 4, 5].contains(&gate.code), "the gate broke down: {context}");
    assert!(harm.is_some() || gate.code == 0, "the gate stops an unharmed server: {context}");
    assert!(
        harm.is_some() || forecast.code == 0,
        "--deep stops an unharmed server: {:?}\n{context}",
        findings()
    );
    match (gate.code, &fate) {
        (0, Fate::Whole) if harm.is_none() => "unharmed, passed, whole",
        (0, Fate::Whole) => "harmed, passed, whole",
        (0, Fate::LacksRows) if !is_proved => "harmed, passed, lacks rows that no file proves",
        (0, _) => panic!("the gate passes a server that is not whole: {context}"),
        (_, Fate::Whole)
            if gate.stdout.lines().next().is_some_and(|it| it.ends_with("will not start.")) =>
        {
            panic!("the gate says that a server will not start, and it does: {context}")
        }
        (_, Fate::Whole) => "harmed, stopped, whole",
        (_, Fate::LacksRows) => "harmed, stopped, lacks rows",
        (_, Fate::Limps(_)) => "harmed, stopped, opens but does not work",
        (_, Fate::Fails) => "harmed, stopped, fails",
    }
}

/// What a start comes to.
#[derive(Debug)]
pub enum Fate {
    Whole,
    LacksRows,
    /// It opens, but gives this error.
    Limps(#[allow(dead_code, reason = "it is shown when a test fails")] String),
    Fails,
}

fn segment_names(folder: &Path) -> Vec<String> {
    let names = std::fs::read_dir(folder)
        .into_iter()
        .flatten()
        .map(|it| it.unwrap().file_name().into_string().unwrap());
    let mut names = Vec::from_iter(names.filter(|name| name.len() == 24));
    names.sort();
    names
}
