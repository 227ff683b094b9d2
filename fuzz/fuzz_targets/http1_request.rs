//! Requests read the same wherever they are split, and yield only safe text.
#![no_main]

use reactor_fuzz::{LIMIT, check_any_split};
use reactor_protocol::http1::{Kind, RequestParser};

libfuzzer_sys::fuzz_target!(|input: (u8, &[u8])| {
    check_any_split(
        input.1,
        input.0,
        Kind::Request,
        |parser: &mut RequestParser, bytes, fields| {
            Ok(parser.parse(bytes, LIMIT, fields)?.map(|head| {
                assert!(head.target.bytes().all(|byte| byte > b' ' && byte != 0x7f));
                assert!(head.authority.range().end <= head.len);
                (format!("{head:?}"), head.len, head.framing)
            }))
        },
    );
});
