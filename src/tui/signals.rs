//! Signals, which Windows does not have: there Ctrl-c is only a key, and nothing suspends.

use std::io;

#[cfg(unix)]
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP};
#[cfg(unix)]
use signal_hook::{iterator::Signals, low_level};

/// From now on, a signal that would end the process calls `notify` instead, on another thread.
#[cfg(unix)]
pub fn on_fatal(notify: impl Fn(i32) + Send + 'static) -> io::Result<()> {
    let mut signals = Signals::new([SIGTERM, SIGHUP, SIGINT, SIGQUIT])?;
    std::thread::Builder::new().spawn(move || signals.forever().for_each(notify)).map(drop)
}

/// Ends the process as `signal` would have.
#[cfg(unix)]
pub fn die_of(signal: i32) -> io::Result<()> {
    low_level::emulate_default_handler(signal)
}

/// Stops the process, and returns once it goes on.
#[cfg(unix)]
pub fn suspend() -> io::Result<()> {
    low_level::raise(SIGTSTP)
}

#[cfg(windows)]
pub fn on_fatal(_notify: impl Fn(i32)) -> io::Result<()> {
    Ok(())
}

#[cfg(windows)]
pub fn die_of(_signal: i32) -> io::Result<()> {
    Ok(())
}

#[cfg(windows)]
pub fn suspend() -> io::Result<()> {
    Ok(())
}
