//! Any block can be decoded or refused, and what was decoded survives our own encoder.
#![no_main]

use reactor_protocol::http3::qpack::{Decoder, encode};

const LEFT_OUT: [&[u8]; 6] = [
    b"connection",
    b"proxy-connection",
    b"keep-alive",
    b"transfer-encoding",
    b"upgrade",
    b"te",
];

fn decode(block: &[u8]) -> Option<Vec<(Vec<u8>, Vec<u8>)>> {
    let mut fields = Vec::new();
    let result =
        Decoder::default().decode(block, |it| fields.push((it.name.into(), it.value.into())));
    result.ok().map(|()| fields)
}

libfuzzer_sys::fuzz_target!(|block: &[u8]| {
    let Some(fields) = decode(block) else { return };
    let mut again = Vec::new();
    encode(
        None,
        fields.iter().map(|it| (&it.0[..], &it.1[..])),
        &mut again,
    );
    let sent = fields
        .iter()
        .map(|it| (it.0.to_ascii_lowercase(), it.1.trim_ascii().to_vec()));
    assert_eq!(
        decode(&again),
        Some(sent.filter(|it| !LEFT_OUT.contains(&&it.0[..])).collect())
    );
});
