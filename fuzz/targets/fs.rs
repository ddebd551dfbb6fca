//! Fuzzes the parsers of `src/untrusted/fs.rs`.
#![no_main]

use hadafs_fuzz::untrusted::FS;
use hadafs_fuzz::{fuzz, seed_corpus};

libfuzzer_sys::fuzz_target!(init: seed_corpus(FS), |input: &[u8]| fuzz(FS, input));
