//! The rules file, and what it does to each call. A rule is one line:
//!
//! | rule | effect |
//! |---|---|
//! | `delay_ms N` | Every call takes N ms longer. |
//! | `spin_up_ms N` | The first call that needs the platters starts a wait of N ms, which later ones share. |
//! | `read_rate N` | All reads together move N bytes a second. |
//! | `rate N` | The same for reads and writes together. |
//! | `fail CALL,... ERRNO N` | Every Nth of these calls fails. But for EINTR, a failed `fsync` discards the unsynced bytes. |
//! | `short` | Reads and writes move half of what was asked. |
//! | `stale` | Files that were open when the rules changed give ESTALE. |
//!
//! Every injected fault prints a line, so that a test can check that it bit.

use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use parking_lot::Mutex;

/// The faults of one rules file, which is read again at every call.
pub struct Faults {
    path: PathBuf,
    rules: Mutex<Rules>,
}

#[derive(Default)]
struct Rules {
    text: String,
    version: u64,
    delay: Duration,
    spin_up: Duration,
    bytes_per_second: Option<f64>,
    limits_writes: bool,
    failures: Vec<Failure>,
    short: bool,
    stale: bool,
    awake_at: Option<Instant>,
    link_free_at: Option<Instant>,
}

struct Failure {
    calls: Vec<String>,
    errno: i32,
    period: u64,
    count: u64,
}

impl Rules {
    fn parse(text: String, version: u64) -> Rules {
        let number = |word: &str| word.parse::<u64>().expect("a rule takes a whole number");
        let mut rules = Rules { version, ..Rules::default() };
        for line in text.lines() {
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                [] => {}
                ["delay_ms", n] => rules.delay = Duration::from_millis(number(n)),
                ["spin_up_ms", n] => rules.spin_up = Duration::from_millis(number(n)),
                [rule @ ("read_rate" | "rate"), n] => {
                    (rules.bytes_per_second, rules.limits_writes) = (Some(number(n) as f64), rule == "rate");
                }
                ["short"] => rules.short = true,
                ["stale"] => rules.stale = true,
                ["fail", calls, errno, period] => rules.failures.push(Failure {
                    calls: calls.split(',').map(String::from).collect(),
                    errno: errno_named(errno),
                    period: number(period),
                    count: 0,
                }),
                _ => panic!("unknown rule: {line}"),
            }
        }
        Rules { text, ..rules }
    }

    fn failure(&mut self, call: &str) -> io::Result<()> {
        for failure in
            self.failures.iter_mut().filter(|failure| failure.calls.iter().any(|name| name == call))
        {
            failure.count += 1;
            if failure.count % failure.period == 0 {
                return inject(call, failure.errno);
            }
        }
        Ok(())
    }
}

fn errno_named(name: &str) -> i32 {
    match name {
        "EINTR" => libc::EINTR,
        "EIO" => libc::EIO,
        "EMFILE" => libc::EMFILE,
        "ENOSPC" => libc::ENOSPC,
        "EROFS" => libc::EROFS,
        "ESTALE" => libc::ESTALE,
        _ => panic!("unknown errno: {name}"),
    }
}

fn inject(call: &str, errno: i32) -> io::Result<()> {
    let error = io::Error::from_raw_os_error(errno);
    println!("injected into {call}: {error}");
    Err(error)
}

fn sleep_until(instant: Instant) {
    thread::sleep(instant.saturating_duration_since(Instant::now()));
}

impl Faults {
    pub fn new(path: PathBuf) -> Faults {
        Faults { path, rules: Mutex::default() }
    }

    /// Delays and perhaps fails a call that a real disk's host would answer from its cache.
    pub fn cached_call(&self, call: &str) -> io::Result<()> {
        let mut rules = self.rules.lock();
        let text = fs::read_to_string(&self.path).expect("the rules file is readable");
        if text != rules.text {
            *rules = Rules::parse(text, rules.version + 1);
        }
        let (delay, outcome) = (rules.delay, rules.failure(call));
        drop(rules);
        thread::sleep(delay);
        outcome
    }

    /// The same for a call that needs the platters.
    pub fn disk_call(&self, call: &str) -> io::Result<()> {
        self.cached_call(call)?;
        let mut rules = self.rules.lock();
        let spin_up = rules.spin_up;
        let awake_at = *rules.awake_at.get_or_insert_with(|| {
            if !spin_up.is_zero() {
                println!("injected into {call}: spin-up");
            }
            Instant::now() + spin_up
        });
        drop(rules);
        sleep_until(awake_at);
        Ok(())
    }

    /// Counts the changes of the rules. A file's handle is the version at which it was opened.
    pub fn version(&self) -> u64 {
        self.rules.lock().version
    }

    /// How many of the bytes that a read or write asks for it may move.
    pub fn allowance(&self, call: &str, handle: u64, asked_bytes: usize) -> io::Result<usize> {
        let rules = self.rules.lock();
        if rules.stale && handle < rules.version {
            inject(call, libc::ESTALE)?;
        }
        if rules.short && asked_bytes > 1 {
            println!("injected into {call}: short");
            return Ok(asked_bytes / 2);
        }
        Ok(asked_bytes)
    }

    /// Waits for this call's turn on the link. Idle time earns no credit.
    pub fn transfer(&self, call: &str, bytes: usize) {
        let mut rules = self.rules.lock();
        let Some(rate) = rules.bytes_per_second.filter(|_| call == "read" || rules.limits_writes) else {
            return;
        };
        let now = Instant::now();
        let done = rules.link_free_at.map_or(now, |free| free.max(now))
            + Duration::from_secs_f64(bytes as f64 / rate);
        rules.link_free_at = Some(done);
        drop(rules);
        sleep_until(done);
    }
}
