//! Selected ranges lie within the representation, and no byte is in two of them.
#![no_main]

use reactor_protocol::range::{MAX_RANGES, Selection, select};

libfuzzer_sys::fuzz_target!(|input: (u64, &[u8])| {
    let (len, value) = input;
    if let Selection::Parts(mut parts) = select(value, len) {
        assert!((1..=MAX_RANGES).contains(&parts.len()));
        assert!(
            parts
                .iter()
                .all(|part| part.start < part.end && part.end <= len)
        );
        parts.sort_by_key(|part| part.start);
        assert!(parts.windows(2).all(|pair| pair[0].end < pair[1].start));
    }
});
