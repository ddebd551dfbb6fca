//! Fuzzes the parsers of `src/untrusted/index.rs`.
#![no_main]

use hadafs_fuzz::untrusted::INDEX;
use hadafs_fuzz::{fuzz, seed_corpus};

libfuzzer_sys::fuzz_target!(init: seed_corpus(INDEX), |input: &[u8]| fuzz(INDEX, input));
