//! A scenario, loaded and run with a recovery after each step.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = walmend::scenario::run_bytes(bytes);
});
