//! A PROXY header is incomplete up to its last byte, and does not depend on what follows it.
#![no_main]

use reactor_protocol::proxy::parse;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(Some(header)) = parse(input) {
        assert_eq!(parse(&input[..header.len]), Ok(Some(header)));
        assert!((0..header.len).all(|cut| parse(&input[..cut]) == Ok(None)));
    }
});
