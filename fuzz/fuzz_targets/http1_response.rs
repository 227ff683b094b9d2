//! Responses read the same wherever they are split.
#![no_main]

use reactor_fuzz::{LIMIT, check_any_split};
use reactor_protocol::http1::{Kind, ResponseParser};

libfuzzer_sys::fuzz_target!(|input: (u8, &[u8])| {
    check_any_split(
        input.1,
        input.0,
        Kind::Response,
        |parser: &mut ResponseParser, bytes, fields| {
            Ok(parser.parse(bytes, LIMIT, fields)?.map(|head| {
                assert!((100..1000).contains(&head.status));
                (format!("{head:?}"), head.len, head.framing)
            }))
        },
    );
});
