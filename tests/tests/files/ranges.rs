//! Parts of a file.

use reactor_tests::{Reply, noise};
use serde_json::json;

use crate::{get_with, put, with_site};

/// One that is kept in memory, and one that is not.
const SIZES: [usize; 2] = [5000, 200_000];

#[test]
fn one_range() {
    with_site(json!({}), |server, root| {
        for len in SIZES {
            let (content, target) = (noise(2, len), format!("/{len}"));
            put(root, &target[1..], &content);
            let get = |value: &str| get_with(server, &target, &[("Range", value)]);
            for (value, range) in [
                ("bytes=0-0", 0..1),
                ("bytes=100-", 100..len),
                ("bytes=-10", len - 10..len),
                ("bytes=4000-999999999999999999999", 4000..len),
                ("bytes=10-19,15-29", 10..30),
            ] {
                let reply = get(value);
                let position = format!("bytes {}-{}/{len}", range.start, range.end - 1);
                assert_eq!(reply.status, 206);
                assert_eq!(reply.header("content-range"), Some(&*position));
                assert!(reply.body == content[range], "{value}");
            }
            let beyond = get(&format!("bytes={len}-"));
            assert_eq!(beyond.status, 416);
            assert_eq!(
                beyond.header("content-range").unwrap(),
                format!("bytes */{len}")
            );
            assert_eq!(get("bytes=9-1").status, 200);
            let range = [("Range", "bytes=0-0")];
            let head = server.connect().request("HEAD", &target, &range, b"");
            assert_eq!(head.status, 200);
        }
    });
}

#[test]
fn many_ranges_never_cost_more_than_the_file_and_a_header_each() {
    with_site(json!({}), |server, root| {
        for len in SIZES {
            let (content, target) = (noise(3, len), format!("/{len}.pdf"));
            put(root, &target[1..], &content);
            let get = |specs: Vec<String>| {
                let value = format!("bytes={}", specs.join(","));
                get_with(server, &target, &[("Range", &value)])
            };
            let starts = |count: usize| (0..count).rev().map(|index| index * 10);
            let specs = |count| starts(count).map(|at| format!("{at}-{}", at + 4)).collect();
            for count in [2, 25, 250] {
                let expected = starts(count).map(|at| {
                    let position = format!("bytes {at}-{}/{len}", at + 4);
                    (position, content[at..at + 5].to_vec())
                });
                assert_eq!(parts(&get(specs(count))), expected.collect::<Vec<_>>());
            }
            assert!(get(specs(400)).body == content);
            assert!(get(vec!["0-".into(); 250]).body == content);
        }
    });
}

#[test]
fn a_range_of_a_compressed_file_is_of_its_compressed_bytes() {
    with_site(json!({}), |server, root| {
        put(root, "a", "0123456789");
        put(root, "a.gz", "abcde");
        let get = |range| {
            get_with(
                server,
                "/a",
                &[("Accept-Encoding", "gzip"), ("Range", range)],
            )
        };
        assert_eq!(
            get("bytes=1-2").header("content-range"),
            Some("bytes 1-2/5")
        );
        assert_eq!(get("bytes=0-0,2-2").text(), "abcde");
    });
}

/// The Content-Range and the content of each part.
fn parts(reply: &Reply) -> Vec<(String, Vec<u8>)> {
    let content_type = reply.header("content-type").unwrap();
    let boundary = content_type.strip_prefix("multipart/byteranges; boundary=");
    let delimiter = format!("\r\n--{}", boundary.unwrap());
    // One character for each byte.
    let text: String = reply.body.iter().map(|&byte| char::from(byte)).collect();
    let text = text.strip_suffix(&format!("{delimiter}--\r\n")).unwrap();
    let part = |text: &str| {
        let (head, content) = text.split_once("\r\n\r\n").unwrap();
        let position = head.strip_prefix("\r\nContent-Type: application/pdf\r\nContent-Range: ");
        let bytes = content.chars().map(|character| character as u8);
        (position.unwrap().to_owned(), bytes.collect())
    };
    text.split(&delimiter).skip(1).map(part).collect()
}
