//! YAML scenarios: scripts of textbook steps run on the real store, and seeded workloads of any
//! size. `formats/scenario.md` is the specification.

mod bulk_file;
mod expression;
mod file;
mod number;
mod output;
mod pasted;
mod run;
mod session;
mod slots;
mod step;
mod tokens;
mod workload;
mod workload_run;

pub use self::file::{Form, Scenario};
pub use self::output::Destination;
pub use self::run::{CrashPoints, Logged, Recovered, Row, Run, RunOptions};
pub use self::workload_run::Totals;

/// Loads a scenario and runs it in memory, for fuzzing. A large workload is only loaded.
#[cfg(feature = "internals")]
pub fn run_bytes(bytes: &[u8]) -> crate::Result<()> {
    use std::path::Path;
    use std::sync::Arc;

    use crate::disk::Source;
    use crate::format::Progress;
    use crate::record::Body;

    const SMALL: u64 = 1 << 20;
    let Scenario { method, form } = Scenario::read(&Source::new("-", Arc::new(bytes.to_vec())))?;
    let place = Destination::new(Path::new(""), None);
    match form {
        Form::Script(script) => {
            let describe = |_: &_, body: &Body<'_>| format!("{body:?}");
            let options = RunOptions { crash_after: None, recover: CrashPoints::All, describe };
            script.run(method, &place, options).map(drop)
        }
        Form::Workload(workload) if workload.effort() <= SMALL => {
            workload.write(method, None, &place, &Progress::default()).map(drop)
        }
        Form::Workload(_) => Ok(()),
    }
}
