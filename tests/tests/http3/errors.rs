//! Each error that RFC 9114 and RFC 9204 require of a server, and the budgets.

use serde_json::json;

use self::Step::{Control, Ended, Request, Reset, Uni};
use super::raw::{DATA, EXCESSIVE_LOAD, GOAWAY, HEADERS, PREFACE, Raw, fields, frame, head};
use super::{pause, with_site};

const STREAM_CREATION_ERROR: u64 = 0x103;
const CLOSED_CRITICAL_STREAM: u64 = 0x104;
const FRAME_UNEXPECTED: u64 = 0x105;
const FRAME_ERROR: u64 = 0x106;
const ID_ERROR: u64 = 0x108;
const SETTINGS_ERROR: u64 = 0x109;
const MISSING_SETTINGS: u64 = 0x10a;
const REQUEST_INCOMPLETE: u64 = 0x10d;
const MESSAGE_ERROR: u64 = 0x10e;
const DECOMPRESSION_FAILED: u64 = 0x200;
const ENCODER_STREAM_ERROR: u64 = 0x201;
const DECODER_STREAM_ERROR: u64 = 0x202;

const CANCEL_PUSH: u8 = 3;
const SETTINGS: u8 = 4;
const PUSH_PROMISE: u8 = 5;
const MAX_PUSH_ID: u8 = 0xd;
const OF_HTTP2: [u8; 4] = [2, 6, 8, 9];
const RESERVED: u8 = 0x21;

#[derive(Debug)]
enum Step {
    /// A unidirectional stream that stays open, is ended, or is reset.
    Uni(Vec<u8>),
    Ended(Vec<u8>),
    Reset(Vec<u8>),
    /// What follows SETTINGS on the control stream.
    Control(Vec<u8>),
    Request(Vec<u8>),
}

async fn take(raw: &mut Raw, step: &Step) {
    match step {
        Uni(bytes) => _ = raw.uni(bytes).await,
        Ended(bytes) => _ = raw.uni(bytes).await.finish(),
        Control(bytes) => _ = raw.uni(&[PREFACE, bytes].concat()).await,
        Request(bytes) => std::mem::forget(raw.request(bytes).await.recv),
        Reset(bytes) => {
            // A reset discards what the server has not read. Once it has answered, it has read it.
            let mut stream = raw.quic.open_uni().await.unwrap();
            stream.write_all(bytes).await.unwrap();
            for _ in 0..3 {
                raw.assert_served().await;
            }
            let _ = stream.reset(0u32.into());
        }
    }
}

fn connection_errors() -> Vec<(u64, Vec<Step>)> {
    let (post, trailers) = (head("POST", "/hang", &[]), fields(&[("a", "b")]));
    let tunnel = head("CONNECT", "/hang", &[(":protocol", "websocket")]);
    let settings = |payload: &[u8]| Uni([vec![0], frame(SETTINGS, payload)].concat());
    let block = |bytes: &[u8]| Request(frame(HEADERS, bytes));
    let mut single = vec![
        // RFC 9114 §4.1, §4.4
        (FRAME_UNEXPECTED, Request(frame(DATA, "a"))),
        (
            FRAME_UNEXPECTED,
            Request([&post[..], &trailers, &frame(DATA, "a")].concat()),
        ),
        (
            FRAME_UNEXPECTED,
            Request([&post[..], &trailers, &trailers].concat()),
        ),
        (FRAME_UNEXPECTED, Request([tunnel, trailers].concat())),
        // §5.2, §7.2.3, §7.2.7
        (
            ID_ERROR,
            Control([frame(GOAWAY, [1]), frame(GOAWAY, [2])].concat()),
        ),
        (ID_ERROR, Control(frame(CANCEL_PUSH, [0]))),
        (
            ID_ERROR,
            Control([frame(MAX_PUSH_ID, [5]), frame(CANCEL_PUSH, [1])].concat()),
        ),
        (
            ID_ERROR,
            Control([frame(MAX_PUSH_ID, [5]), frame(MAX_PUSH_ID, [4])].concat()),
        ),
        // §6.2.1, §6.2.2, §9
        (
            MISSING_SETTINGS,
            Uni([vec![0], frame(MAX_PUSH_ID, [0])].concat()),
        ),
        (
            MISSING_SETTINGS,
            Uni([vec![0], frame(RESERVED, [])].concat()),
        ),
        (STREAM_CREATION_ERROR, Uni(vec![1, 0])),
        // §7.1
        (FRAME_ERROR, Request(post[..post.len() - 1].into())),
        (FRAME_ERROR, Request([&post[..], &[DATA, 5, 0]].concat())),
        (
            FRAME_ERROR,
            Request([&post[..], &[RESERVED, 5, 0]].concat()),
        ),
        (FRAME_ERROR, Request([&post[..], &[DATA]].concat())),
        (FRAME_ERROR, settings(&[6])),
        (FRAME_ERROR, settings(&[6, 0x40])),
        // §7.2.4
        (SETTINGS_ERROR, settings(&[6, 1, 6, 1])),
        (SETTINGS_ERROR, settings(&[8, 2])),
        (EXCESSIVE_LOAD, settings(&[0x21; 4000])),
        // RFC 9204 §2.2.3, §3.1, §4.5
        (DECOMPRESSION_FAILED, block(&[])),
        (DECOMPRESSION_FAILED, block(&[1, 0, 0xd1])),
        (DECOMPRESSION_FAILED, block(&[0, 0x80, 0xd1])),
        (DECOMPRESSION_FAILED, block(&[0, 0, 0xff, 36])),
        (DECOMPRESSION_FAILED, block(&[0, 0, 0x5f, 84, 0])),
        (DECOMPRESSION_FAILED, block(&[0, 0, 0x51, 5, b'/'])),
        (DECOMPRESSION_FAILED, block(&[0, 0, 0x51, 0x81, 0x18])),
        // §3.2.2, §4.3: a capacity, two insertions, an index beyond the static table, a duplicate.
        (ENCODER_STREAM_ERROR, Uni(vec![2, 0x21])),
        (ENCODER_STREAM_ERROR, Uni(vec![2, 0xc0, 1, b'a'])),
        (ENCODER_STREAM_ERROR, Uni(vec![2, 0x41, b'a', 0])),
        (ENCODER_STREAM_ERROR, Uni(vec![2, 0xff, 99, 0])),
        (ENCODER_STREAM_ERROR, Uni(vec![2, 0])),
        // §4.4, §7.4
        (DECODER_STREAM_ERROR, Uni(vec![3, 0x80])),
        (DECODER_STREAM_ERROR, Uni(vec![3, 0])),
        (DECODER_STREAM_ERROR, Uni(vec![3, 1])),
        (
            DECODER_STREAM_ERROR,
            Uni([&[3, 0x7f][..], &[0xff; 12]].concat()),
        ),
    ];
    // The four ways to refer to the dynamic table.
    single.extend([0x80, 0x10, 0x40, 0].map(|it| (DECOMPRESSION_FAILED, block(&[0, 0, it, 0]))));
    // RFC 9114 §7.2
    single.extend([0, 2, 3, 4, 5].map(|it| (SETTINGS_ERROR, settings(&[it, 0]))));
    for kind in [DATA, HEADERS, SETTINGS, PUSH_PROMISE]
        .into_iter()
        .chain(OF_HTTP2)
    {
        single.push((FRAME_UNEXPECTED, Control(frame(kind, []))));
    }
    for kind in [CANCEL_PUSH, SETTINGS, PUSH_PROMISE, GOAWAY, MAX_PUSH_ID]
        .into_iter()
        .chain(OF_HTTP2)
    {
        single.push((FRAME_UNEXPECTED, Request(frame(kind, [0]))));
        single.push((
            FRAME_UNEXPECTED,
            Request([post.clone(), frame(kind, [0])].concat()),
        ));
    }
    for kind in [CANCEL_PUSH, GOAWAY, MAX_PUSH_ID] {
        single.extend(
            [&[][..], &[0, 0], &[0x40], &[0; 9]].map(|it| (FRAME_ERROR, Control(frame(kind, it)))),
        );
    }
    let mut all = Vec::from_iter(single.into_iter().map(|(code, step)| (code, vec![step])));
    // RFC 9114 §6.2.1, RFC 9204 §4.2
    for start in [PREFACE, &[2], &[3]] {
        all.push((
            STREAM_CREATION_ERROR,
            vec![Uni(start.into()), Uni(start.into())],
        ));
        all.push((CLOSED_CRITICAL_STREAM, vec![Ended(start.into())]));
        all.push((CLOSED_CRITICAL_STREAM, vec![Reset(start.into())]));
    }
    all
}

#[test]
fn each_connection_error_has_its_code_and_harms_no_other_connection() {
    with_site(json!({}), async |site| {
        let bystander = site.dialer.connect().await;
        for (code, steps) in connection_errors() {
            let mut raw = Raw::bare(&site.dialer).await;
            for step in &steps {
                take(&mut raw, step).await;
            }
            assert_eq!(raw.closed().await, code, "{steps:x?}");
            assert_eq!(bystander.get("/hello").await.text(), "hello");
        }
        let raw = Raw::connect(&site.dialer).await;
        raw.control().await.0.stop(0u32.into()).unwrap();
        assert_eq!(raw.closed().await, CLOSED_CRITICAL_STREAM);
        let raw = Raw::bare(
            &site
                .dialer
                .with(|it| it.max_concurrent_uni_streams(0u32.into())),
        )
        .await;
        assert_eq!(raw.closed().await, 0x101);
    });
}

#[test]
fn a_malformed_request_costs_only_its_stream() {
    let with = |more: &[(&str, &str)]| head("POST", "/collect", more);
    let cases = [
        (REQUEST_INCOMPLETE, Vec::new()),
        (MESSAGE_ERROR, with(&[("Upper", "a")])),
        (MESSAGE_ERROR, with(&[("a", "line\r\nbreak")])),
        (MESSAGE_ERROR, with(&[("connection", "close")])),
        (MESSAGE_ERROR, with(&[("transfer-encoding", "chunked")])),
        (MESSAGE_ERROR, with(&[("te", "gzip")])),
        (MESSAGE_ERROR, with(&[(":status", "200")])),
        (MESSAGE_ERROR, with(&[(":path", "/")])),
        (MESSAGE_ERROR, with(&[("a", "b"), (":protocol", "c")])),
        (MESSAGE_ERROR, with(&[("host", "other")])),
        (MESSAGE_ERROR, head("GET", "", &[])),
        (MESSAGE_ERROR, head("CONNECT", "/", &[])),
        (
            MESSAGE_ERROR,
            fields(&[(":method", "GET"), (":scheme", "https"), (":path", "/")]),
        ),
        (
            MESSAGE_ERROR,
            [with(&[("content-length", "2")]), frame(DATA, "a")].concat(),
        ),
        (
            MESSAGE_ERROR,
            [with(&[("content-length", "2")]), frame(DATA, "abc")].concat(),
        ),
        (MESSAGE_ERROR, [with(&[]), with(&[])].concat()),
        (
            DECOMPRESSION_FAILED,
            frame(HEADERS, [&[0, 0][..], &[0xff; 12]].concat()),
        ),
    ];
    with_site(json!({}), async |site| {
        let raw = Raw::connect(&site.dialer).await;
        for (code, bytes) in &cases {
            assert_eq!(
                raw.request(bytes).await.recv.status().await,
                Err(*code),
                "{bytes:x?}"
            );
        }
        raw.assert_served().await;
    });
}

#[test]
fn what_the_rfcs_allow_is_ignored_however_it_is_split() {
    with_site(json!({}), async |site| {
        let mut raw = Raw::bare(&site.dialer).await;
        let unknown = frame(RESERVED, "padding");
        let settings = frame(SETTINGS, [1, 0x50, 0, 0x21, 7, 0x33, 1]);
        let control = [
            vec![0],
            settings,
            unknown.clone(),
            frame(MAX_PUSH_ID, [9]),
            frame(GOAWAY, [9]),
            frame(GOAWAY, [9]),
        ];
        let largest_stream = [&[3, 0x7f][..], &[0xff; 8], &[0x3f]].concat();
        for step in [
            Uni(control.concat()),
            Uni(vec![2, 0x20]),
            Uni(largest_stream),
            Ended(vec![]),
            Ended(vec![0x40]),
            Reset(vec![0x40]),
            Ended(vec![RESERVED, 1]),
        ] {
            take(&mut raw, &step).await;
        }
        let stopped = raw.uni(&[RESERVED, 1, 2]).await.stopped().await;
        assert_eq!(stopped.unwrap().map(u64::from), Some(STREAM_CREATION_ERROR));

        let parts = [
            head("POST", "/", &[]),
            frame(DATA, "he"),
            frame(DATA, ""),
            frame(DATA, "llo"),
            fields(&[("a", "b")]),
        ];
        let mut stream = raw.open(&unknown).await;
        for byte in parts.map(|it| [it, unknown.clone()].concat()).concat() {
            stream.send.write_all(&[byte]).await.unwrap();
            pause(1).await;
        }
        stream.send.finish().unwrap();
        assert_eq!(stream.recv.status().await, Ok(200));
        assert_eq!(stream.recv.body().await.unwrap(), b"hello");
    });
}

#[test]
fn floods_end_with_excessive_load() {
    with_site(json!({}), async |site| {
        let many = |bytes: Vec<u8>| bytes.repeat(20_000);
        let floods = [
            Control(many(frame(RESERVED, []))),
            Control(many(frame(MAX_PUSH_ID, [1]))),
            Uni([vec![3], many(vec![0x40])].concat()),
            Request([head("POST", "/hang", &[]), many(frame(DATA, []))].concat()),
        ];
        for step in &floods {
            let mut raw = Raw::bare(&site.dialer).await;
            take(&mut raw, step).await;
            assert_eq!(raw.closed().await, EXCESSIVE_LOAD);
        }
        let raw = Raw::connect(&site.dialer).await;
        while let Ok((mut send, recv)) = raw.quic.open_bi().await {
            let _ = send.write_all(&head("GET", "/hang", &[])).await;
            drop((send, recv));
        }
        assert_eq!(raw.closed().await, EXCESSIVE_LOAD);
        assert_eq!(site.refusals("http3_budget"), 5);
    });
}

#[test]
fn a_browser_that_cancels_hundreds_of_requests_is_still_served() {
    with_site(json!({}), async |site| {
        let raw = Raw::connect(&site.dialer).await;
        for _ in 0..500 {
            raw.request(&head("GET", "/hang", &[])).await;
        }
        raw.assert_served().await;
    });
}
