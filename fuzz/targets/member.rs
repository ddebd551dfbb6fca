//! Fuzzes the parsers of `src/untrusted/member.rs`.
#![no_main]

use hadafs_fuzz::untrusted::MEMBER;
use hadafs_fuzz::{fuzz, seed_corpus};

libfuzzer_sys::fuzz_target!(init: seed_corpus(MEMBER), |input: &[u8]| fuzz(MEMBER, input));
