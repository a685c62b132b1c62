//! Times whole commands, and takes their peak memory.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use nix::sys::resource::{UsageWho, getrusage};

const ROUNDS: usize = 7;
const PEAK_MEMORY: &str = "--peak-memory-of";

/// `line`, split at spaces, to be run in `folder`. `walmend` is the one just built.
pub fn command(folder: &Path, line: &str) -> Command {
    let mut words = line.split_whitespace();
    let program = words.next().expect("a program");
    let mut command =
        Command::new(if program == "walmend" { env!("CARGO_BIN_EXE_walmend") } else { program });
    command.args(words).current_dir(folder).stdin(Stdio::null()).stdout(Stdio::null());
    command
}

/// The seconds that `command` takes. It must succeed, or else find an ordinary crash.
pub fn time(command: &mut Command) -> f64 {
    time_allowing(command, &[0, 3])
}

fn time_allowing(command: &mut Command, codes: &[i32]) -> f64 {
    let start = Instant::now();
    let output = command.stderr(Stdio::piped()).output().expect("the command starts");
    let elapsed = start.elapsed().as_secs_f64();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code().is_some_and(|code| codes.contains(&code)),
        "{command:?}: {}\n{complaint}",
        output.status
    );
    elapsed
}

pub fn run(folder: &Path, line: &str) -> f64 {
    time(&mut command(folder, line))
}

/// The median time of each contender, taken in turns so that noise falls on all alike.
pub fn medians<const N: usize>(mut take: impl FnMut(usize) -> f64) -> [f64; N] {
    let rounds: Vec<[f64; N]> = (0..ROUNDS).map(|_| std::array::from_fn(&mut take)).collect();
    std::array::from_fn(|contender| {
        let mut times: Vec<f64> = rounds.iter().map(|round| round[contender]).collect();
        times.sort_by(f64::total_cmp);
        times[ROUNDS / 2]
    })
}

pub fn race<const N: usize>(folder: &Path, lines: [&str; N]) -> [f64; N] {
    medians(|contender| run(folder, lines[contender]))
}

pub fn peak_memory(folder: &Path, line: &str) -> f64 {
    time_and_peak_memory(folder, line).1
}

/// The seconds that `line` takes, and the most MiB that it has resident. It may report a loss. The
/// system reports only the largest of a process's children, so a fresh copy of this program runs it.
pub fn time_and_peak_memory(folder: &Path, line: &str) -> (f64, f64) {
    let mut fresh = Command::new(std::env::current_exe().expect("this program's path"));
    let output =
        fresh.arg(PEAK_MEMORY).arg(line).current_dir(folder).stderr(Stdio::inherit()).output();
    let figures = String::from_utf8(output.expect("it starts").stdout).expect("digits");
    let (time, kibibytes) = figures.trim().split_once(' ').expect("the command succeeded");
    (time.parse().expect("seconds"), kibibytes.parse::<f64>().expect("a size") / 1024.0)
}

/// Does the fresh copy's part in [`time_and_peak_memory`], if that is what `arguments` ask for.
pub fn serve_peak_memory(arguments: &[String]) -> bool {
    let [flag, line] = arguments else { return false };
    if flag == PEAK_MEMORY {
        let time = time_allowing(&mut command(Path::new("."), line), &[0, 3, 5]);
        println!("{time} {}", getrusage(UsageWho::RUSAGE_CHILDREN).expect("usage").max_rss());
    }
    flag == PEAK_MEMORY
}

pub fn is_installed(program: impl AsRef<Path>) -> bool {
    Command::new(program.as_ref()).arg("--version").output().is_ok()
}

/// Writes back all dirty pages, so that no contender pays for the set-up.
pub fn settle() {
    nix::unistd::sync();
}
