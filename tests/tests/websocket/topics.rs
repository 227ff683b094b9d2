use std::collections::HashSet;

use flate2::Decompress;
use reactor_tests::{Running, on_both_backends, until};
use serde_json::json;

use crate::peer::*;
use crate::{fixture, with_servers};

/// A subscriber, and the number of its worker.
pub fn join(server: &Running, room: &str, headers: &[(&str, &str)]) -> (Peer, String) {
    let mut peer = Peer::open_with(server, &format!("/room/{room}"), headers);
    let worker = peer.text();
    (peer, worker)
}

#[test]
fn a_thousand_subscribers_get_a_thousand_messages_while_one_never_reads() {
    let texts: Vec<String> = (0..1000).map(|n| format!("message {n:04}")).collect();
    let encode = |text: &String| [&[TEXT, text.len() as u8], text.as_bytes()].concat();
    let expected: Vec<u8> = texts.iter().flat_map(encode).collect();
    with_servers(json!({}), |server| {
        let _never_reads = join(server, "big", &[]);
        let mut members: Vec<_> = (0..1000).map(|_| join(server, "big", &[])).collect();
        let workers: HashSet<_> = members.iter().map(|(_, worker)| worker).collect();
        assert_eq!(workers.len(), 2);
        for text in &texts {
            members[0].0.send(TEXT, text);
        }
        for (member, _) in &mut members {
            let mut received = vec![0; expected.len()];
            std::io::Read::read_exact(&mut member.client.0, &mut received).unwrap();
            assert!(received == expected);
        }
    });
}

#[test]
fn publishers_on_two_workers_each_keep_their_order() {
    with_servers(json!({}), |server| {
        let on_worker = |number| {
            let mut members = std::iter::repeat_with(|| join(server, "duet", &[]));
            members.find(|(_, worker)| worker == number).unwrap().0
        };
        let mut members = ["0", "1"].map(on_worker);
        for n in 0..500 {
            members[0].send(TEXT, format!("a{n}"));
            members[1].send(TEXT, format!("b{n}"));
        }
        let heard = members.map(|mut it| (0..1000).map(|_| it.text()).collect::<Vec<_>>());
        assert_eq!(heard[0], heard[1]);
        for publisher in ['a', 'b'] {
            let numbers = heard[0].iter().filter_map(|it| it.strip_prefix(publisher));
            assert!(numbers.map(|n| n.parse::<u32>().unwrap()).eq(0..500));
        }
    });
}

#[test]
fn a_subscriber_that_lags_is_closed_with_a_reason_and_slows_nobody() {
    with_servers(json!({}), |server| {
        let [mut stalled, mut speaker] = [(); 2].map(|()| join(server, "busy", &[]).0);
        let content = |n: usize| [&n.to_be_bytes()[..], &[0; 1 << 20]].concat();
        let mut count = 0;
        while server.refusals("slow_subscriber") == 0 {
            assert!(speaker.send(BINARY, content(count)).recv().1 == content(count));
            count += 1;
            assert!(count < 100);
        }
        speaker.assert_echoes();
        // What it does get has no gap.
        let mut received = (0..).map(|n| (n, stalled.recv()));
        let last = received.find(|(n, (_, payload))| *payload != content(*n));
        let (_, (first, payload)) = last.unwrap();
        assert_eq!((first, &payload[..2]), (CLOSE, &1008u16.to_be_bytes()[..]));
        assert!(String::from_utf8_lossy(&payload).contains("too far behind"));
    });
}

#[test]
fn each_subscriber_gets_the_encoding_that_it_agreed_to() {
    let server = fixture(json!({})).start();
    let narrow = (DEFLATE.0, "permessage-deflate; server_max_window_bits=9");
    let mut plain = join(&server, "mixed", &[]).0;
    let mut others = [(DEFLATE, 15), (DEFLATE, 15), (narrow, 9)]
        .map(|(offer, bits)| (join(&server, "mixed", &[offer]).0, bits));
    let numbers: String = (0..2000).map(|n| n.to_string()).collect();
    for content in [numbers.repeat(2), numbers.repeat(40)] {
        assert!(plain.send(TEXT, &content).text() == content);
        for (peer, bits) in &mut others {
            let (first, payload) = peer.recv();
            assert_eq!(first, TEXT | COMPRESSED);
            // Only a large window reaches back to the last repeat.
            assert_eq!(payload.len() > content.len() / 4, *bits == 9);
            assert!(inflate(&mut Decompress::new(false), &payload) == content.as_bytes());
        }
    }
}

#[test]
fn a_socket_joins_and_leaves_a_bounded_number_of_topics() {
    let server = fixture(json!({})).start();
    let mut peer = Peer::open(&server, "/many");
    for command in ["+a", "+a", "+b", "+c", "-b"] {
        assert_eq!(peer.send(TEXT, command).text(), command);
    }
    for name in ["b", "a", "c"] {
        (server.connect()).request("POST", &format!("/publish/{name}"), &[], name.as_bytes());
    }
    assert_eq!(
        HashSet::from([peer.text(), peer.text()]),
        ["a".into(), "c".into()].into()
    );
    for n in 2..1024 {
        assert_eq!(peer.send(TEXT, format!("+{n}")).text(), format!("+{n}"));
    }
    assert!(
        peer.send(TEXT, "+more")
            .expect_close(1008)
            .contains("1024 topics")
    );
}

#[test]
fn rooms_go_when_their_members_do() {
    on_both_backends(|backend| {
        let server = fixture(json!({})).backend(backend).start();
        let members: Vec<_> = (0..40)
            .map(|n| join(&server, &(n / 2).to_string(), &[]))
            .collect();
        assert_eq!(server.get("/rooms").text(), "20");
        drop(members);
        until("no room is left", || server.get("/rooms").text() == "0");
    });
}
