//! Labels and file names.

use hadafs::code::Code;

use super::Parser;
use crate::format::{
    Epoch, FileName, FileNumber, Geometry, Incarnation, Label, MAX_MEMBERS, Origin, PoolId, Slot, wire,
};

const LABEL_MAGIC: &[u8; 8] = b"hadafs:L";

pub const PARSERS: &[Parser] = &[
    Parser {
        name: "label",
        check: label,
        sample: || wire::unwrap(LABEL_MAGIC, &sample_label()).unwrap().into(),
    },
    Parser {
        name: "envelope",
        check: |bytes| Label::decode(bytes).is_ok(),
        sample: || [sample_label(), vec![0; 40]].concat(),
    },
    Parser { name: "file name", check: file_name, sample: sample_file_name },
];

fn sample_label() -> Vec<u8> {
    let origin = Origin { pool: PoolId(7), full: Geometry::new(&Code::new(4, 2).unwrap(), 256 << 10) };
    Label { origin, slot: Slot(5), incarnation: Incarnation(9) }.encode()
}

fn label(body: &[u8]) -> bool {
    let bytes = wire::wrap(LABEL_MAGIC, |out| out.extend(body));
    let Ok(label) = Label::decode(&bytes) else { return false };
    assert!(label.slot.index() < MAX_MEMBERS);
    assert_eq!(if Label::is_outdated(&bytes) { label.encode_as(1, 0) } else { label.encode() }, bytes);
    true
}

fn sample_file_name() -> Vec<u8> {
    let epoch = Epoch { counter: 3, id: 0x1234_5678_2345_6789 };
    FileName::Journal { epoch, first: 0x25, number: FileNumber(3 << 32 | 1) }.to_string().into()
}

fn file_name(bytes: &[u8]) -> bool {
    let Some(name) = str::from_utf8(bytes).ok().and_then(FileName::parse) else { return false };
    assert_eq!(name.to_string().as_bytes(), bytes);
    assert!(bytes.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'-'));
    true
}
