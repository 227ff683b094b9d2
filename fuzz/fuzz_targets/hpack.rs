//! Any blocks can be decoded or refused, and what was decoded survives our own encoder.
#![no_main]

use reactor_protocol::http2::hpack::{Decoder, Encoder};

type Fields = Vec<(Vec<u8>, Vec<u8>)>;

fn decode(decoder: &mut Decoder, block: &[u8]) -> Option<Fields> {
    let mut fields = Vec::new();
    let result = decoder.decode(block, |field| {
        fields.push((field.name.into(), field.value.into()))
    });
    result.ok().map(|()| fields)
}

libfuzzer_sys::fuzz_target!(|blocks: Vec<(u16, &[u8])>| {
    let (mut first, mut encoder, mut second) =
        (Decoder::default(), Encoder::default(), Decoder::default());
    for (table_limit, block) in blocks {
        let Some(mut fields) = decode(&mut first, block) else {
            return;
        };
        // Spelled so that the encoder has nothing to leave out, lower or trim.
        for (name, value) in &mut fields {
            *name = [b"x", &name.to_ascii_lowercase()[..]].concat();
            *value = value.trim_ascii().into();
        }
        if table_limit % 4 == 0 {
            encoder.set_table_limit(table_limit.into());
            first.shrink();
        }
        let mut again = Vec::new();
        encoder.encode(
            None,
            fields.iter().map(|(n, v)| (&n[..], &v[..])),
            &mut again,
        );
        assert_eq!(decode(&mut second, &again), Some(fields));
    }
});
