//! Reed-Solomon by Intel's ISA-L, loaded at run time so that nothing needs it to build.

use std::ffi::{CStr, c_int, c_void};
use std::mem::transmute;

type CauchyMatrix = unsafe extern "C" fn(matrix: *mut u8, shards: c_int, k: c_int);
type InvertMatrix = unsafe extern "C" fn(matrix: *mut u8, inverse: *mut u8, k: c_int) -> c_int;
type InitTables = unsafe extern "C" fn(k: c_int, rows: c_int, matrix: *const u8, tables: *mut u8);
type EncodeData = unsafe extern "C" fn(
    len: c_int,
    k: c_int,
    rows: c_int,
    tables: *const u8,
    *const *const u8,
    *const *mut u8,
);

pub struct Isal {
    cauchy_matrix: CauchyMatrix,
    invert_matrix: InvertMatrix,
    init_tables: InitTables,
    encode_data: EncodeData,
}

/// ISA-L's tables for computing some shards from `k` others.
pub struct Tables {
    inputs: usize,
    outputs: usize,
    bytes: Vec<u8>,
}

impl Isal {
    pub fn load() -> Result<Isal, String> {
        // SAFETY: the name is a C string, and the library does nothing on loading. It is never unloaded.
        let library = unsafe { libc::dlopen(c"libisal.so.2".as_ptr(), libc::RTLD_NOW) };
        if library.is_null() {
            return Err("cannot load libisal.so.2: install ISA-L (on Debian, the package libisal2)".into());
        }
        let symbol = |name: &CStr| {
            // SAFETY: the handle is open, and the name is a C string.
            let address = unsafe { libc::dlsym(library, name.as_ptr()) };
            if address.is_null() { Err(format!("ISA-L lacks {name:?}")) } else { Ok(address) }
        };
        // SAFETY: these are the signatures in `erasure_code.h`.
        unsafe {
            Ok(Isal {
                cauchy_matrix: transmute::<*mut c_void, CauchyMatrix>(symbol(c"gf_gen_cauchy1_matrix")?),
                invert_matrix: transmute::<*mut c_void, InvertMatrix>(symbol(c"gf_invert_matrix")?),
                init_tables: transmute::<*mut c_void, InitTables>(symbol(c"ec_init_tables")?),
                encode_data: transmute::<*mut c_void, EncodeData>(symbol(c"ec_encode_data")?),
            })
        }
    }

    pub fn encoder(&self, k: usize, m: usize) -> Tables {
        self.tables(k, &self.generator(k, m)[k * k..])
    }

    /// Gives the first `lost` data shards from the `k` shards that follow them.
    pub fn decoder(&self, k: usize, lost: usize) -> Tables {
        let mut survivors = self.generator(k, lost).split_off(lost * k);
        let mut inverse = vec![0; k * k];
        // SAFETY: both matrices are k by k.
        let status =
            unsafe { (self.invert_matrix)(survivors.as_mut_ptr(), inverse.as_mut_ptr(), k as c_int) };
        assert_eq!(status, 0, "a Cauchy code is MDS");
        self.tables(k, &inverse[..lost * k])
    }

    pub fn run(&self, tables: &Tables, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let length = inputs[0].len();
        assert_eq!((inputs.len(), outputs.len()), (tables.inputs, tables.outputs));
        assert!(inputs.iter().all(|s| s.len() == length) && outputs.iter().all(|s| s.len() == length));
        let inputs: Vec<*const u8> = inputs.iter().map(|shard| shard.as_ptr()).collect();
        let outputs: Vec<*mut u8> = outputs.iter_mut().map(|shard| shard.as_mut_ptr()).collect();
        let [length, k, rows] = [length, inputs.len(), outputs.len()].map(|n| c_int::try_from(n).unwrap());
        // SAFETY: the tables are for these numbers of shards, which all have this length.
        unsafe {
            (self.encode_data)(length, k, rows, tables.bytes.as_ptr(), inputs.as_ptr(), outputs.as_ptr())
        }
    }

    fn generator(&self, k: usize, m: usize) -> Vec<u8> {
        let mut matrix = vec![0; (k + m) * k];
        // SAFETY: the matrix is k + m by k.
        unsafe { (self.cauchy_matrix)(matrix.as_mut_ptr(), (k + m) as c_int, k as c_int) };
        matrix
    }

    fn tables(&self, k: usize, matrix: &[u8]) -> Tables {
        let outputs = matrix.len() / k;
        let mut bytes = vec![0; 32 * matrix.len()];
        // SAFETY: the tables take 32 bytes for each entry of the matrix.
        unsafe { (self.init_tables)(k as c_int, outputs as c_int, matrix.as_ptr(), bytes.as_mut_ptr()) };
        Tables { inputs: k, outputs, bytes }
    }
}
