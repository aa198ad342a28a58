//! The parser that `FUZZ_TARGET` names, under libFuzzer.
#![no_main]

use std::sync::LazyLock;

static TARGET: LazyLock<String> = LazyLock::new(|| std::env::var("FUZZ_TARGET").expect("FUZZ_TARGET is set"));

libfuzzer_sys::fuzz_target!(|input: &[u8]| slotwise_node::fuzz::run(&TARGET, input));
