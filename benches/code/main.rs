//! Speeds of the erasure code on one thread, on full segments of random data.
//!
//! `cargo bench` prints every table, and `cargo bench --bench code -- NAME` one of `isal`, `kernels`,
//! `shapes` and `plans`. Rivals take turns within one run, and times are the thread's processor time.

mod isal;
mod segment;

use std::hint::black_box;
use std::process::ExitCode;

use hadafs::code::{Code, Kernel, RowId};
use isal::Isal;
use segment::{Buffer, Segment};

const SHAPES: [(usize, usize); 8] = [(2, 2), (4, 2), (6, 2), (10, 2), (4, 3), (6, 3), (4, 4), (5, 4)];

/// The shards that each 4+2 job writes. Writing both parities is encoding.
const JOBS: [(&str, &[usize]); 3] = [("encode", &[4, 5]), ("regenerate one", &[0]), ("decode two", &[0, 1])];

fn thread_seconds() -> f64 {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a live `timespec`.
    assert_eq!(unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut now) }, 0);
    now.tv_sec as f64 + now.tv_nsec as f64 * 1e-9
}

/// The first quartile, the median and the third quartile of one rival's times.
struct Seconds([f64; 3]);

impl Seconds {
    fn median(&self) -> f64 {
        self.0[1]
    }

    /// GB/s, and half the interquartile range.
    fn speed(&self, bytes: usize) -> String {
        let spread = 50.0 * (self.0[2] - self.0[0]) / self.median();
        format!("{:.2} ±{spread:2.0}%", bytes as f64 / self.median() / 1e9)
    }
}

/// Times `work(0)`, `work(1)` and so on, in turn, for some rounds.
fn take_turns(rivals: usize, rounds: usize, mut work: impl FnMut(usize)) -> Vec<Seconds> {
    let mut samples = vec![Vec::new(); rivals];
    for _ in 0..rounds {
        for (rival, samples) in samples.iter_mut().enumerate() {
            let start = thread_seconds();
            work(rival);
            samples.push(thread_seconds() - start);
        }
    }
    let quartiles = |mut samples: Vec<f64>| {
        samples.sort_by(f64::total_cmp);
        Seconds([1, 2, 3].map(|quarter| samples[quarter * rounds / 4]))
    };
    samples.into_iter().map(quartiles).collect()
}

/// Each side has its own segment, so neither finds in the cache what the other has just used. ISA-L gets
/// whole shards in one call.
fn against_isal(isal: &Isal) {
    println!("\n4+2, {} kernel against ISA-L Reed-Solomon, GB/s of segment data", Kernel::best());
    println!("{:16}{:>14}{:>14}{:>8}", "", "hadafs", "ISA-L", "ratio");
    let mut segment = Segment::new(4, 2);
    let mut theirs: Vec<Buffer> = (0..6).map(|seed| Buffer::random(segment.shard_bytes(), seed)).collect();
    for (name, lost) in JOBS {
        let plan = segment.checked_repair(lost);
        let encoding = lost[0] == 4;
        let tables = if encoding { isal.encoder(4, 2) } else { isal.decoder(4, lost.len()) };
        let (front, back) = theirs.split_at_mut(if encoding { 4 } else { lost.len() });
        let (inputs, outputs) = if encoding { (front, back) } else { (&mut back[..4], front) };
        let inputs: Vec<&[u8]> = inputs.iter().map(|shard| &**shard).collect();
        let mut outputs: Vec<&mut [u8]> = outputs.iter_mut().map(|shard| &mut **shard).collect();
        outputs.iter_mut().for_each(|shard| shard.fill(0));
        let times = take_turns(2, 101, |rival| match rival {
            0 => segment.run(&plan, Kernel::best()),
            _ => isal.run(&tables, &inputs, &mut outputs),
        });
        let [ours, isals] = [0, 1].map(|rival| times[rival].speed(segment.data_bytes()));
        println!("{name:16}{ours:>14}{isals:>14}{:>8.2}", times[1].median() / times[0].median());
    }
    assert!(
        (0..4).all(|shard| *theirs[shard] == *segment.shards[shard]),
        "ISA-L must give the data back too"
    );
}

fn kernels() {
    println!("\n4+2, each kernel against the best, GB/s of segment data");
    let (mut segment, kernels) = (Segment::new(4, 2), Kernel::available());
    for (name, lost) in JOBS {
        let plan = segment.checked_repair(lost);
        let times = take_turns(kernels.len(), 31, |rival| segment.run(&plan, kernels[rival]));
        for (kernel, seconds) in kernels.iter().zip(&times) {
            let ratio = times[kernels.len() - 1].median() / seconds.median();
            println!("{name:16}{kernel:10}{:>14}{ratio:>8.2}", seconds.speed(segment.data_bytes()));
        }
    }
}

fn shapes() {
    println!("\nShapes, {} kernel, GB/s of segment data", Kernel::best());
    let headings = ["encode", "one data", "one parity", "most data"].map(|heading| format!("{heading:>14}"));
    println!("{:6}{:>8}{}", "", "MiB", headings.concat());
    for (k, m) in SHAPES {
        let mut segment = Segment::new(k, m);
        let losses: [Vec<usize>; 4] = [(k..k + m).collect(), vec![0], vec![k + m - 1], (0..m).collect()];
        let plans = losses.map(|lost| segment.checked_repair(&lost));
        let times = take_turns(plans.len(), 11, |job| segment.run(&plans[job], Kernel::best()));
        let speeds = times.iter().map(|seconds| format!("{:>14}", seconds.speed(segment.data_bytes())));
        let (shape, mebibytes) = (format!("{k}+{m}"), segment.data_bytes() as f64 / f64::from(1 << 20));
        println!("{shape:6}{mebibytes:>8.0}{}", speeds.collect::<String>());
    }
}

fn plans() {
    println!("\nMaking a plan, microseconds");
    let headings = ["encode", "repair 1 lost", "repair m lost", "a row, 1 lost", "a row, m lost"];
    println!("{:6}{}", "", headings.map(|heading| format!("{heading:>15}")).concat());
    for (k, m) in SHAPES {
        let (code, most) = (Code::new(k, m).unwrap(), (0..m).collect::<Vec<_>>());
        let row = [RowId { shard: 0, row: 0 }];
        let times = take_turns(headings.len(), 5, |job| {
            black_box(match job {
                0 => code.encode_plan(),
                1 => code.repair_plan(&[0]).unwrap(),
                2 => code.repair_plan(&most).unwrap(),
                3 => code.decode_plan(&[0], &row).unwrap(),
                _ => code.decode_plan(&most, &row).unwrap(),
            });
        });
        let micros: String =
            times.iter().map(|seconds| format!("{:>15.0}", seconds.median() * 1e6)).collect();
        println!("{:6}{micros}", format!("{k}+{m}"));
    }
}

fn main() -> ExitCode {
    let names: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let all = ["kernels", "shapes", "plans", "isal"].map(String::from);
    for name in if names.is_empty() { &all } else { &names[..] } {
        match name.as_str() {
            "kernels" => kernels(),
            "shapes" => shapes(),
            "plans" => plans(),
            "isal" => match Isal::load() {
                Ok(isal) => against_isal(&isal),
                Err(reason) => {
                    eprintln!("{reason}");
                    return ExitCode::FAILURE;
                }
            },
            _ => {
                eprintln!("there is no table {name:?}: choose from {}", all.join(", "));
                return ExitCode::FAILURE;
            }
        }
    }
    ExitCode::SUCCESS
}
