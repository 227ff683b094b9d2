//! HPACK against the RFC's examples, other encoders' output, and itself.

use std::{env, fs};

use reactor_protocol::http2::hpack::{DecodeError, Decoder, Encoder};

type Fields = Vec<(String, String)>;

#[test]
#[ignore = "needs the http2jp/hpack-test-case stories in the folder that HPACK_STORIES names"]
fn every_story_decodes_and_survives_our_encoder() {
    let root = env::var("HPACK_STORIES").expect("HPACK_STORIES names the folder of stories");
    let mut stories = 0;
    for encoder_name in ["go-hpack", "nghttp2-change-table-size"] {
        for entry in fs::read_dir(format!("{root}/{encoder_name}")).unwrap() {
            let path = entry.unwrap().path();
            let story: serde_json::Value =
                serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
            let (mut theirs, mut ours, mut encoder) =
                (Decoder::default(), Decoder::default(), Encoder::default());
            let cases = story["cases"].as_array().unwrap();
            assert!(!cases.is_empty());
            for case in cases {
                let mut expected: Fields = case["headers"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .flat_map(|field| field.as_object().unwrap())
                    .map(|(name, value)| (name.clone(), value.as_str().unwrap().to_owned()))
                    .collect();
                let wire = unhex(case["wire"].as_str().unwrap());
                assert_eq!(
                    decode(&mut theirs, &wire).unwrap(),
                    expected,
                    "{}",
                    path.display()
                );

                expected.retain(|(name, value)| {
                    !["connection", "keep-alive", "transfer-encoding"].contains(&&**name)
                        && value.trim() == value
                });
                assert_eq!(
                    decode(&mut ours, &encode(&mut encoder, &expected)).unwrap(),
                    expected
                );
            }
            stories += 1;
        }
    }
    assert_eq!(stories, 42);
}

#[test]
fn decodes_the_requests_of_rfc_7541_c4() {
    let mut decoder = Decoder::default();
    decode(&mut decoder, &unhex("828684418cf1e3c2e5f23a6ba0ab90f4ff")).unwrap();
    decode(&mut decoder, &unhex("828684be5886a8eb10649cbf")).unwrap();
    let third = decode(
        &mut decoder,
        &unhex("828785bf408825a849e95ba97d7f8925a849e95bb8e8b4bf"),
    );
    let expected = [
        (":method", "GET"),
        (":scheme", "https"),
        (":path", "/index.html"),
        (":authority", "www.example.com"),
        ("custom-key", "custom-value"),
    ];
    assert_eq!(third.unwrap(), owned(&expected));
}

#[test]
fn names_what_is_wrong_with_a_block() {
    for (wire, error) in [
        ("80", DecodeError::UnknownIndex),
        ("be", DecodeError::UnknownIndex),
        ("7e0161", DecodeError::UnknownIndex),
        ("40", DecodeError::Truncated),
        ("410561", DecodeError::Truncated),
        ("417fffffffff07", DecodeError::Truncated),
        ("ffffffffffff01", DecodeError::IntegerTooLarge),
        ("418118", DecodeError::InvalidHuffman),
        ("3fe21f", DecodeError::TableTooLarge),
        ("8220", DecodeError::LateSizeUpdate),
    ] {
        assert_eq!(
            decode(&mut Decoder::default(), &unhex(wire)),
            Err(error),
            "{wire}"
        );
    }
}

#[test]
fn a_field_may_evict_the_entry_that_names_it() {
    // The table has room for one entry; the second field takes its name from the first.
    let fields = decode(&mut Decoder::default(), &unhex("3f0940016101627e0163be"));
    assert_eq!(
        fields.unwrap(),
        owned(&[("a", "b"), ("a", "c"), ("a", "c")])
    );
}

#[test]
fn repeated_fields_take_one_byte_and_secrets_are_never_indexed() {
    let mut encoder = Encoder::default();
    let common = owned(&[("Content-Type", "text/plain"), ("X-Frame-Options", "DENY")]);
    encode(&mut encoder, &common);
    assert_eq!(encode(&mut encoder, &common), [0xbf, 0xbe]);
    for name in ["Set-Cookie", "authorization"] {
        let secret = owned(&[(name, "hunter2")]);
        let first = encode(&mut encoder, &secret);
        assert_eq!(first[0] & 0xf0, 0x10);
        assert_eq!(encode(&mut encoder, &secret), first);
    }
}

#[test]
fn values_that_always_change_leave_the_table_alone() {
    let mut encoder = Encoder::default();
    let constant = owned(&[("cache-control", "no-store")]);
    encode(&mut encoder, &constant);
    for id in 0..1000 {
        encode(&mut encoder, &owned(&[("x-request-id", &id.to_string())]));
    }
    assert_eq!(encode(&mut encoder, &constant).len(), 1);
}

#[test]
fn http1_fields_and_outer_whitespace_are_left_out() {
    let fields = owned(&[
        ("Connection", "close"),
        ("Transfer-Encoding", "chunked"),
        ("X-A", " b\t"),
    ]);
    let wire = encode(&mut Encoder::default(), &fields);
    assert_eq!(
        decode(&mut Decoder::default(), &wire).unwrap(),
        owned(&[("x-a", "b")])
    );
}

#[test]
fn a_limit_that_dips_is_signalled_twice() {
    let mut encoder = Encoder::default();
    encoder.set_table_limit(0);
    encoder.set_table_limit(1 << 20);
    assert_eq!(encode(&mut encoder, &[]), unhex("203fe11f"));
    assert!(encode(&mut encoder, &[]).is_empty());
}

#[test]
fn random_blocks_round_trip_while_the_table_changes_size() {
    let mut rng = fastrand::Rng::with_seed(7);
    let (mut encoder, mut decoder) = (Encoder::default(), Decoder::default());
    for _ in 0..3000 {
        match rng.u8(..50) {
            0 => encoder.set_table_limit(rng.u32(..6000)),
            1 => encoder.shrink(),
            2 => decoder.shrink(),
            _ => {}
        }
        let fields: Fields = (0..rng.usize(..30))
            .map(|_| {
                (
                    format!("n{}", rng.u8(..40)),
                    "vW".repeat(rng.usize(..6).pow(3)),
                )
            })
            .collect();
        assert_eq!(
            decode(&mut decoder, &encode(&mut encoder, &fields)).unwrap(),
            fields
        );
    }
}

fn decode(decoder: &mut Decoder, wire: &[u8]) -> Result<Fields, DecodeError> {
    let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
    let mut fields = Vec::new();
    decoder.decode(wire, |field| {
        fields.push((text(field.name), text(field.value)))
    })?;
    Ok(fields)
}

fn encode(encoder: &mut Encoder, fields: &[(String, String)]) -> Vec<u8> {
    let mut wire = Vec::new();
    encoder.encode(
        None,
        fields
            .iter()
            .map(|(name, value)| (name.as_bytes(), value.as_bytes())),
        &mut wire,
    );
    wire
}

fn owned(fields: &[(&str, &str)]) -> Fields {
    fields
        .iter()
        .map(|&(name, value)| (name.into(), value.into()))
        .collect()
}

fn unhex(hex: &str) -> Vec<u8> {
    (0..hex.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
        .collect()
}
