//! Building blocks of the on-disk format: a bounds-checked reader, the hash, and a checksummed envelope.
//!
//! Bytes from a member are untrusted. Nothing here panics on them or allocates by a length they state.

use bytes::BufMut;
use twox_hash::XxHash3_64;

/// The format's one hash function.
pub fn hash(bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot(bytes)
}

/// Hashes a few numbers. Checksums use it to combine the hash of some bytes with their address.
pub fn hash_words<const N: usize>(words: [u64; N]) -> u64 {
    hash(words.map(u64::to_le_bytes).as_flattened())
}

/// Takes little-endian fields off the front of a slice. `None` means that the slice ended too soon.
pub struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn rest(self) -> &'a [u8] {
        self.0
    }

    pub fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    pub fn u128(&mut self) -> Option<u128> {
        self.array().map(u128::from_le_bytes)
    }

    /// The inverse of [`put_number`]. `None` also if the number is too large for `T`.
    pub fn number<T: TryFrom<u128>>(&mut self) -> Option<T> {
        let mut number = 0;
        for shift in (0..u128::BITS - 7).step_by(7) {
            let byte = *self.0.split_off_first()?;
            number |= u128::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return number.try_into().ok();
            }
        }
        None
    }

    /// The inverse of [`put_bytes`].
    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let len = self.u32()?;
        self.take(len as usize)
    }

    /// The inverse of [`put_list`]. `item` must consume input, which bounds the list by the slice.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.u32()?).map(|_| item(self)).collect()
    }
}

/// Writes a number in as few bytes as it needs (LEB128).
pub fn put_number(out: &mut impl Extend<u8>, number: impl Into<u128>) {
    let mut rest = number.into();
    while rest >= 0x80 {
        out.extend([rest as u8 | 0x80]);
        rest >>= 7;
    }
    out.extend([rest as u8]);
}

/// Writes a 32-bit length and the bytes.
pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    out.put_u32_le(bytes.len().try_into().expect("a field is under 4 GiB"));
    out.put_slice(bytes);
}

/// Writes a 32-bit count and the items.
pub fn put_list<T>(out: &mut Vec<u8>, items: &[T], mut item: impl FnMut(&T, &mut Vec<u8>)) {
    out.put_u32_le(items.len().try_into().expect("a list has under 2^32 items"));
    items.iter().for_each(|value| item(value, out));
}

/// Frames what `body` writes as magic, length, body and the hash of those three.
pub fn wrap(magic: &[u8; 8], body: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut out = magic.to_vec();
    out.put_u32_le(0);
    body(&mut out);
    let len = u32::try_from(out.len() - 12).expect("a body is under 4 GiB");
    out[8..12].copy_from_slice(&len.to_le_bytes());
    out.put_u64_le(hash(&out));
    out
}

/// Bytes that [`wrap`] adds to a body.
pub const ENVELOPE_BYTES: usize = 20;

/// The body of the intact envelope at the start of `bytes`.
pub fn unwrap<'a>(magic: &[u8; 8], bytes: &'a [u8]) -> Option<&'a [u8]> {
    let mut reader = Reader::new(bytes.strip_prefix(magic)?);
    let body = reader.bytes()?;
    (reader.u64()? == hash(&bytes[..12 + body.len()])).then_some(body)
}
