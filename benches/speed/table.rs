//! The results, as Markdown.

use std::fmt;

#[derive(Default)]
pub struct Table {
    ratios: Vec<String>,
    memory: Vec<String>,
    skipped: Vec<&'static str>,
}

fn seconds(time: f64) -> String {
    if time < 1.0 { format!("{:.1} ms", time * 1e3) } else { format!("{time:.2} s") }
}

impl Table {
    pub fn ratio(&mut self, what: &str, ours: String, theirs: String, ratio: f64) {
        let row = format!("| {what} | {ours} | {theirs} | {ratio:.2} |");
        eprintln!("{row}");
        self.ratios.push(row);
    }

    /// Compares two times, in seconds.
    pub fn times(&mut self, what: &str, ours: f64, peer: &str, theirs: f64) {
        self.ratio(what, seconds(ours), format!("{peer} {}", seconds(theirs)), ours / theirs);
    }

    /// Compares two rates, in records a second.
    pub fn rates(&mut self, what: &str, ours: f64, peer: &str, theirs: f64) {
        let [shown, peers] = [ours, theirs].map(|rate| format!("{:.2} M/s", rate / 1e6));
        self.ratio(what, shown, format!("{peer} {peers}"), ours / theirs);
    }

    pub fn peak(&mut self, what: &str, mebibytes: f64) {
        let row = format!("| {what} | {mebibytes:.0} MiB |");
        eprintln!("{row}");
        self.memory.push(row);
    }

    /// A peak, with the seconds that the same run took.
    pub fn cost(&mut self, what: &str, time: f64, mebibytes: f64) {
        self.peak(&format!("{what} ({})", seconds(time)), mebibytes);
    }

    pub fn skip(&mut self, peer: &'static str) {
        self.skipped.push(peer);
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "| What | walmend | Beside | Ratio |\n|---|---|---|---|")?;
        self.ratios.iter().try_for_each(|row| writeln!(f, "{row}"))?;
        if !self.memory.is_empty() {
            writeln!(f, "\n| What | Peak memory |\n|---|---|")?;
            self.memory.iter().try_for_each(|row| writeln!(f, "{row}"))?;
        }
        self.skipped.iter().try_for_each(|peer| writeln!(f, "\nSkipped, not installed: {peer}."))
    }
}
