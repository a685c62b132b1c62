//! Holds the output of `changes --rows` to the rows that a server listed, through `rows/judge.sql`.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::support::Ran;

/// The `op` that the server gives a row which a TRUNCATE or a DROP takes.
const LOST: &str = "lose";

/// One change to one row.
#[derive(Debug, Clone, serde::Deserialize)]
pub struct Step {
    pub txn: String,
    pub table: Option<String>,
    /// The server gives it, so that a table can be followed through a rename.
    pub oid: Option<String>,
    pub op: String,
    pub before: Value,
    pub after: Value,
}

impl Step {
    fn op(&self) -> &str {
        if self.op == LOST { "delete" } else { &self.op }
    }

    /// As text, so that the order of the columns counts.
    fn text(&self) -> String {
        format!("{} {} -> {}", self.op(), self.before, self.after)
    }

    /// A table whose name is not known goes by its file's path.
    fn is_named(&self) -> bool {
        self.table.as_ref().is_some_and(|it| !it.contains('/'))
    }

    fn is_known(&self) -> bool {
        let is_known = |side: &Value, is_due: bool| match side.as_object() {
            Some(row) => row.values().all(|value| value.get("unknown").is_none()),
            None => !is_due,
        };
        self.is_named()
            && is_known(&self.before, self.op != "insert")
            && is_known(&self.after, self.op() != "delete")
    }

    /// Whether all that this step claims to know is as in `truth`.
    fn fits(&self, truth: &Self) -> bool {
        let fits = |side: &Value, truth: &Value| {
            side.as_object().into_iter().flatten().all(|(column, value)| {
                value.get("unknown").is_some() || truth.get(column) == Some(value)
            })
        };
        (&self.txn, self.op()) == (&truth.txn, truth.op())
            && (!self.is_named() || self.table == truth.table)
            && fits(&self.before, &truth.before)
            && fits(&self.after, &truth.after)
    }
}

/// Shortens long values, for a message.
pub fn abridged(text: &str) -> String {
    let short = |part: &str| match part.char_indices().nth(60) {
        Some((end, _)) => format!("{}…({} bytes)", &part[..end], part.len()),
        None => part.to_owned(),
    };
    Vec::from_iter(text.split('"').map(short)).join("\"")
}

/// Each transaction's steps in each table, in order. Triggers of several tables fire in another
/// order than their rows change.
fn by_table(steps: &[Step]) -> BTreeMap<(&str, Option<&str>), Vec<&Step>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for step in steps {
        groups.entry((&step.txn[..], step.table.as_deref())).or_default().push(step);
    }
    groups
}

/// The first step in which the two differ. Rows that are lost together may come in any order.
fn difference(listed: &[&Step], truth: &[&Step]) -> Option<String> {
    let texts = |steps: &[&Step]| {
        let mut texts = Vec::from_iter(steps.iter().map(|step| step.text()));
        let mut rest = &mut texts[..];
        for run in truth.chunk_by(|a, b| a.op == LOST && b.op == LOST) {
            rest.split_off_mut(..run.len().min(rest.len())).unwrap().sort();
        }
        texts
    };
    let (listed, truth) = (texts(listed), texts(truth));
    let at = (0..listed.len().max(truth.len())).find(|&at| listed.get(at) != truth.get(at))?;
    let [ours, theirs] =
        [&listed, &truth].map(|it| it.get(at).map_or("-".into(), |it| abridged(it)));
    let (count, due) = (listed.len(), truth.len());
    Some(format!("step {at}\nwalmend, of {count}: {ours}\nserver, of {due}: {theirs}"))
}

/// The JSON that `changes` printed, with `--rows` and without.
pub struct Listing {
    lines: Vec<Value>,
    stderr: String,
}

impl Listing {
    pub fn of(rows: &Ran, summary: &Ran) -> Self {
        let lines = [rows.json_lines(), summary.json_lines()].concat();
        let listing = Self { lines, stderr: rows.stderr.clone() };
        for step in listing.steps(|line| line["complete"] != false) {
            assert!(step.is_known(), "{} is not marked: {}", step.txn, abridged(&step.text()));
        }
        if let Some(line) = listing.doubts().find(|line| line["complete"] == false) {
            assert!(rows.stderr.contains("warning[incomplete-changes]"), "no warning of {line}");
        }
        listing
    }

    fn steps(&self, is_chosen: impl Fn(&Value) -> bool) -> Vec<Step> {
        let rows = self.lines.iter().filter(|line| line.get("op").is_some() && is_chosen(line));
        rows.map(|line| serde_json::from_value(line.clone()).unwrap()).collect()
    }

    /// The committed steps that are not marked as uncertain.
    pub fn committed(&self) -> Vec<Step> {
        self.steps(|line| line["fate"] == "committed" && line["certain"] != false)
    }

    /// The committed lines that admit to a lack or a doubt.
    pub fn doubts(&self) -> impl Iterator<Item = &Value> {
        let committed = self.lines.iter().filter(|line| line["fate"] == "committed");
        committed.filter(|line| line["complete"] == false || line["certain"] == false)
    }

    /// The listing must have these committed steps, counted rightly, and no others, with no doubt.
    #[track_caller]
    pub fn assert_is(&self, truth: &[Step]) {
        if let Some(line) = self.doubts().next() {
            panic!("it is in doubt: {}\n{}", abridged(&line.to_string()), self.stderr);
        }
        self.assert_admits_what_it_lacks(truth);
        let listed = self.committed();
        let (ours, theirs) = (by_table(&listed), by_table(truth));
        assert_eq!(Vec::from_iter(ours.keys()), Vec::from_iter(theirs.keys()));
        let summaries = self.lines.iter().filter(|line| line.get("inserted").is_some());
        let mut counts = BTreeMap::<_, u64>::new();
        for line in summaries.filter(|line| line["fate"] == "committed") {
            for (op, field) in
                [("insert", "inserted"), ("update", "updated"), ("delete", "deleted")]
            {
                *counts.entry((line["txn"].as_str().unwrap(), op)).or_default() +=
                    line[field].as_u64().unwrap();
            }
        }
        let mut due = BTreeMap::new();
        truth.iter().for_each(|step| *due.entry((&step.txn[..], step.op())).or_default() += 1);
        counts.retain(|_, count| *count > 0);
        assert_eq!(counts, due, "the summaries count wrongly");
    }

    /// Wherever the listing is not `truth`, it must say so.
    #[track_caller]
    pub fn assert_admits_what_it_lacks(&self, truth: &[Step]) {
        let listed = self.committed();
        let listed = by_table(&listed);
        for (key @ (txn, table), truth) in by_table(truth) {
            // A table of which no record is left cannot be named.
            let is_named = |line: &Value| line["txn"] == txn && line["table"].as_str() == table;
            let is_admitted = match self.lines.iter().any(is_named) {
                true => self.doubts().any(is_named),
                false => self.doubts().any(|line| line["txn"] == txn),
            };
            let difference = difference(listed.get(&key).map_or(&[], |it| it), &truth);
            if let (Some(difference), false) = (difference, is_admitted) {
                panic!(
                    "{txn} differs in {table:?}, without a word, at {difference}\n{}",
                    self.stderr
                );
            }
        }
    }

    /// No committed row that is given as certain may be wrong. Says how many are known in full.
    #[track_caller]
    pub fn assert_invents_nothing(&self, truth: &[Step]) -> usize {
        assert_among(&self.committed(), truth)
    }

    /// The same for what these transactions rolled back, wholly or to a savepoint.
    #[track_caller]
    pub fn assert_invents_no_rollback(&self, truth: &[Step]) -> usize {
        let is_judged = |line: &Value| truth.iter().any(|step| line["txn"] == step.txn);
        let listed = self.steps(|line| line["fate"] != "committed" && is_judged(line));
        // A rename may have been rolled back with them, so either name will do.
        let first_name = |step: &Step| Step {
            table: step.table.as_ref().map(|it| it.replace("_r", "")),
            ..step.clone()
        };
        let [listed, truth] =
            [&listed[..], truth].map(|steps| Vec::from_iter(steps.iter().map(first_name)));
        assert_among(&listed, &truth)
    }
}

#[track_caller]
fn assert_among(listed: &[Step], truth: &[Step]) -> usize {
    let mut left = Vec::from_iter(truth);
    for step in listed {
        let is_among = if step.is_known() {
            let at = left.iter().position(|it| step.fits(it) && step.text() == it.text());
            at.map(|at| left.remove(at)).is_some()
        } else {
            // A file with no name may be a catalog's, which no trigger watches.
            let is_bare = step.before.is_null() && step.after.is_null();
            let claims_nothing = !step.is_named() && is_bare;
            // Where the catalogs' older rows are gone, only the name from after a rename is known.
            let table = step.table.as_ref().map(|it| it.replace("_r", "")).filter(|_| is_bare);
            let earlier = Step { table: table.or(step.table.clone()), ..step.clone() };
            claims_nothing || truth.iter().any(|it| step.fits(it) || earlier.fits(it))
        };
        let (txn, table) = (&step.txn, &step.table);
        assert!(is_among, "{txn} never did this to {table:?}: {}", abridged(&step.text()));
    }
    truth.len() - left.len()
}
