//! Fuzzes the parsers of `src/untrusted/store.rs`.
#![no_main]

use hadafs_fuzz::untrusted::STORE;
use hadafs_fuzz::{fuzz, seed_corpus};

libfuzzer_sys::fuzz_target!(init: seed_corpus(STORE), |input: &[u8]| fuzz(STORE, input));
