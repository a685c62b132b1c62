//! Runs the scripts, and judges the rows that they leave.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::history::{History, State, state, state_after};
use super::statements::Effect;
use crate::listing::{Step, abridged};
use crate::live::server::Server;
use crate::support::Ran;

pub fn write(history: &History, name: &str, arguments: &str) -> Ran {
    let ran = history.server.walmend(&format!("{} {arguments}", history.command()));
    history.server.folder.write(name, &ran.stdout);
    ran
}

/// Runs a script under plain `psql -f`. No trigger may fire.
pub fn run(server: &Server, script: &Ran) -> Ran {
    server.folder.write("script.sql", &script.stdout);
    let ran = server.run("psql", "-X -f script.sql");
    assert!(!ran.stderr.contains("{\"txn\""), "a trigger fired: {}", abridged(&ran.stderr));
    ran
}

#[track_caller]
pub fn assert_same(found: &State, due: &State, what: &str) {
    let mut lacking = Vec::from_iter(due);
    let mut surplus = Vec::from_iter(found);
    surplus.retain(|row| {
        lacking.iter().position(|it| it == row).map(|at| lacking.remove(at)).is_none()
    });
    let show = |rows: &[&(String, Value)]| {
        String::from_iter(
            rows.iter().take(4).map(|(table, row)| abridged(&format!("\n{table} {row}"))),
        )
    };
    assert!(
        lacking.is_empty() && surplus.is_empty(),
        "{what}\n{} rows are lacking:{}\n{} are too many:{}",
        lacking.len(),
        show(&lacking),
        surplus.len(),
        show(&surplus),
    );
}

/// The first state under the latest definitions: the server makes them again on a copy of it.
pub fn first_state(history: &History) -> State {
    let kept = history.ddl().filter(|it| !matches!(it.effect, Effect::Truncates | Effect::Drops));
    state_after(&history.first, &String::from_iter(kept.map(|it| format!("{};\n", it.sql))))
}

pub fn judge_undo(history: &History, undo: &Ran, last: &State) -> &'static str {
    let has = |effect| history.ddl().any(|it| it.effect == effect);
    let codes: &[i32] = match () {
        () if has(Effect::Drops) => &[0, 5],
        () if has(Effect::Reshapes) || has(Effect::Converts) => &[5],
        () if has(Effect::Renames) || has(Effect::RenamesUnlocked) => &[0, 5],
        () => &[0],
    };
    assert!(
        codes.contains(&undo.code),
        "the undo exits {}, not {codes:?}\n{}",
        undo.code,
        undo.stderr
    );
    let ran = run(&history.server, undo);
    if undo.stderr.contains("warning[later-work]") {
        assert!(has(Effect::Converts), "there is no later work: {}", undo.stderr);
        assert_same(&state(&history.server), last, "an undo in conflict changes rows");
        return "undo names a converted column as a conflict";
    }
    assert_eq!(ran.code, 0, "the undo fails: {}\n{}", abridged(&ran.stderr), undo.stderr);
    let what = format!("the undo does not restore the first state\n{}", undo.stderr);
    assert_same(&state(&history.server), &first_state(history), &what);
    "undo gives the first state"
}

/// Only changed definitions excuse a redo from giving the last state, and it must then say so.
pub fn judge_redo(history: &History, redo: &Ran, last: &State) -> &'static str {
    if redo.code == 5 && history.ddl().any(|it| it.effect != Effect::Truncates) {
        return "redo says that it lacks DDL";
    }
    assert_eq!(redo.code, 0, "the redo is refused: {}", redo.stderr);
    let ran = run(&history.first, redo);
    assert_eq!(ran.code, 0, "the redo fails: {}", abridged(&ran.stderr));
    assert_same(&state(&history.first), last, "the redo does not give the last state");
    "redo gives the last state"
}

/// A row, with the name of the table or partition that holds it.
type Placed = Option<(String, Value)>;

fn tag(row: &Value) -> Option<u64> {
    row["tag"].as_u64()
}

/// Each row before and after these steps, by its tag.
fn net_changes(steps: &[Step]) -> BTreeMap<u64, (Placed, Placed)> {
    let mut net = BTreeMap::new();
    for step in steps {
        let place =
            |row: &Value| (!row.is_null()).then(|| (step.table.clone().unwrap(), row.clone()));
        let tag = tag(&step.before).or(tag(&step.after)).unwrap();
        net.entry(tag).or_insert((place(&step.before), None)).1 = place(&step.after);
    }
    net.retain(|_, (before, after)| before != after);
    net
}

fn changed_columns<'a>(before: &'a Value, after: &'a Value) -> impl Iterator<Item = &'a String> {
    before.as_object().unwrap().keys().filter(|&it| before[it] != after[it])
}

/// The undo of one transaction that has later work after it.
pub struct OneUndo {
    txn: usize,
    failing: Ran,
    skipping: Ran,
}

impl OneUndo {
    pub fn write(history: &mut History) -> Option<Self> {
        let has_changes = |&it: &usize| !net_changes(&history.committed[it].steps).is_empty();
        let mut candidates = Vec::from_iter((0..history.committed.len()).filter(has_changes));
        candidates.pop();
        let txn = history.dice.rng.choice(candidates)?;
        let line = format!("--txn {} --sql undo", history.committed[txn].steps[0].txn);
        let failing = write(history, "one.sql", &line);
        let skipping = write(history, "skip.sql", &format!("{line} --on-conflict skip"));
        Some(Self { txn, failing, skipping })
    }

    /// `server` has the last state, and is changed.
    pub fn judge(&self, history: &History, server: &Server, last: &State) -> &'static str {
        let context = format!("{}\n{}", self.failing.command, self.failing.stderr);
        assert!([0, 5].contains(&self.failing.code), "{context}");
        let undone = self.undone_rows(history, last);
        let ran = run(server, &self.failing);
        if self.failing.code == 0 {
            assert_eq!(ran.code, 0, "the undo of one fails: {}\n{context}", abridged(&ran.stderr));
            let mut due = last.clone();
            due.retain(|(_, row)| !undone.contains_key(&tag(row).unwrap()));
            for (tag, row) in undone {
                due.extend(
                    row.unwrap_or_else(|| {
                        panic!("later work on tag {tag} is not named: {context}")
                    }),
                );
            }
            assert_same(&state(server), &due, &format!("the undo of one is not exact: {context}"));
            return "one undone";
        }
        assert_same(&state(server), last, &format!("an undo in conflict changes rows: {context}"));
        let ran = run(server, &self.skipping);
        let found = state(server);
        let with_tag = |state: &State, wanted| {
            Vec::from_iter(state.iter().filter(|(_, row)| tag(row) == Some(wanted)).cloned())
        };
        for tag in BTreeSet::from_iter(found.iter().chain(last).filter_map(|(_, row)| tag(row))) {
            let (found, was) = (with_tag(&found, tag), with_tag(last, tag));
            let is_undone =
                undone.get(&tag).and_then(Option::as_ref).is_some_and(|it| it.as_slice() == found);
            if !is_undone {
                assert_same(
                    &found,
                    &was,
                    &format!("a skipping undo neither leaves a row nor restores it: {context}"),
                );
            }
        }
        if ran.code == 0 {
            "one in conflict, skipped"
        } else {
            "one in conflict, even when skipping"
        }
    }

    /// What an undo must make of each row of the transaction, or `None` if later work forbids it.
    fn undone_rows(&self, history: &History, last: &State) -> BTreeMap<u64, Option<Placed>> {
        let later = Vec::from_iter(
            history.committed[self.txn + 1..].iter().map(|it| net_changes(&it.steps)),
        );
        let undo = |(tag, (before, after)): (u64, (Placed, Placed))| {
            let later = Vec::from_iter(later.iter().filter_map(|it| it.get(&tag)));
            let (Some((_, old)), Some((_, new))) = (&before, &after) else {
                return (tag, later.is_empty().then_some(before));
            };
            let columns = Vec::from_iter(changed_columns(old, new));
            let is_overwritten = later.iter().any(|change| match change {
                (Some((_, old)), Some((_, new))) => {
                    changed_columns(old, new).any(|it| columns.contains(&it))
                }
                _ => true,
            });
            if is_overwritten {
                return (tag, None);
            }
            let (mut table, mut row) =
                last.iter().find(|(_, row)| self::tag(row) == Some(tag)).unwrap().clone();
            columns.iter().for_each(|&it| row[it] = old[it].clone());
            if columns.iter().any(|it| *it == "region") {
                table = before.unwrap().0;
            }
            (tag, Some(Some((table, row))))
        };
        net_changes(&history.committed[self.txn].steps).into_iter().map(undo).collect()
    }
}
