//! A connection survives any frames, mixed with any answers, and passes on only safe fields.
#![no_main]

use reactor_fuzz::Checked;
use reactor_protocol::http2::{Connection, Event, PREFACE, Settings, StreamKey};

// Each step of the script is four bytes (type, flags, stream, length) and a payload, so that the
// fuzzer does not spend its time finding frame headers.
libfuzzer_sys::fuzz_target!(|input: (u8, &[u8])| {
    let (step, mut script) = input;
    let settings = Settings {
        max_concurrent_streams: 4,
        initial_window_size: 300,
        max_header_list_size: 600,
        ..Settings::default()
    };
    let mut out = Vec::new();
    let mut connection = Connection::new(settings, &mut out);
    let mut wire = [PREFACE, b"\0\0\0\x04\0\0\0\0\0"].concat();
    let (mut unanswered, mut answering, mut received) = (Vec::new(), Vec::new(), Vec::new());
    while let Some(&[kind, flags, stream, len]) = script.split_off(..4) {
        let payload = script
            .split_off(..script.len().min(len.into()))
            .unwrap_or_default();
        if kind % 16 >= 12 {
            act(
                &mut connection,
                (kind % 4, flags),
                &mut unanswered,
                &mut answering,
                &mut out,
            );
            continue;
        }
        wire.extend([0, 0, payload.len() as u8, kind % 16, flags, 0, 0, 0, stream]);
        wire.extend(payload);
        for piece in std::mem::take(&mut wire).chunks(usize::from(step) + 1) {
            received.extend(piece);
            connection.handle_read(0);
            let mut rest = &received[..];
            loop {
                match connection.handle_input(&mut rest, &mut Checked, &mut out) {
                    Ok(Some(Event::Request(request))) => unanswered.push(request.stream),
                    Ok(Some(_)) => assert!(connection.open_streams() <= 200),
                    Ok(None) => break,
                    Err(_) => return check_frames(&out),
                }
            }
            received.drain(..received.len() - rest.len());
        }
    }
    check_frames(&out);
});

/// Does what a server might, on streams that may have been closed meanwhile.
fn act(
    connection: &mut Connection,
    (action, detail): (u8, u8),
    unanswered: &mut Vec<StreamKey>,
    answering: &mut Vec<StreamKey>,
    out: &mut Vec<u8>,
) {
    let (fields, is_last) = ([(&b"a"[..], &b"b"[..])], detail & 1 == 1);
    match (action, answering.last().copied()) {
        (1, Some(key)) => {
            let data = vec![0; usize::from(detail) << 7];
            assert!(connection.send_data(key, &data, is_last, out) <= data.len());
        }
        (2, Some(key)) => connection.send_trailers(key, fields, out),
        (3, _) => connection.shrink(),
        _ => {
            if let Some(key) = unanswered.pop() {
                connection.send_head(key, 200, fields, is_last, out);
                answering.push(key);
            }
        }
    }
}

/// The output is whole frames and nothing else.
fn check_frames(mut out: &[u8]) {
    while let [a, b, c, kind, ..] = *out {
        assert!(kind <= 9);
        out = &out[9 + u32::from_be_bytes([0, a, b, c]) as usize..];
    }
    assert!(out.is_empty());
}
