//! MySQL 8's `caching_sha2_password`, which MariaDB lacks, against a scripted server.

use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};

use aws_lc_rs::digest::{SHA256, digest};
use reactor_data::sql;

use crate::suite::with;

const NONCE: &[u8; 20] = b"abcdefghijklmnopqrst";
const OK: &[u8] = b"\0\0\0\x02\0\0\0";

struct Peer(UnixStream, u8);

impl Peer {
    fn send(&mut self, payload: &[u8]) {
        self.0
            .write_all(&[&[payload.len() as u8, 0, 0, self.1], payload].concat())
            .unwrap();
        self.1 += 1;
    }

    fn receive(&mut self) -> Vec<u8> {
        let mut head = [0; 4];
        self.0.read_exact(&mut head).unwrap();
        let mut payload = vec![0; usize::from(u16::from_le_bytes([head[0], head[1]]))];
        self.0.read_exact(&mut payload).unwrap();
        self.1 = head[3] + 1;
        payload
    }
}

fn has(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|it| it == part)
}

#[test]
fn both_the_quick_and_the_full_exchange_log_in() {
    for is_cached in [true, false] {
        let dir = tempfile::tempdir().unwrap();
        let listener = UnixListener::bind(dir.path().join("socket")).unwrap();
        let server = std::thread::spawn(move || {
            let mut peer = Peer(listener.accept().unwrap().0, 0);
            let flags = b"\0\xff\xf7\xff\x02\0\xff\x00\x15\0\0\0\0\0\0\0\0\0\0";
            peer.send(
                &[
                    b"\x0a8.4.0\0\x07\0\0\0",
                    &NONCE[..8],
                    flags,
                    &NONCE[8..],
                    b"\0caching_sha2_password\0",
                ]
                .concat(),
            );
            let once = digest(&SHA256, b"s3cret");
            let salted = digest(
                &SHA256,
                &[digest(&SHA256, once.as_ref()).as_ref(), NONCE].concat(),
            );
            let proof = Vec::from_iter(
                once.as_ref()
                    .iter()
                    .zip(salted.as_ref())
                    .map(|(a, b)| a ^ b),
            );
            let response = peer.receive();
            assert!(
                has(&response, &proof) && has(&response, b"ada\0") && !has(&response, b"s3cret")
            );
            peer.send(if is_cached { b"\x01\x03" } else { b"\x01\x04" });
            if !is_cached {
                assert_eq!(peer.receive(), b"s3cret\0");
            }
            peer.send(OK);
            assert!(has(&peer.receive(), b"SET NAMES"));
            peer.send(OK);
            peer.receive();
            peer.send(b"\xff\x28\x04#42000logged in");
        });
        with(
            &format!(
                "mysql://ada:s3cret@localhost/shop?socket={}/socket",
                dir.path().display()
            ),
            async |db| {
                assert_eq!(
                    sql("?!")
                        .bind(1)
                        .execute(&db)
                        .await
                        .unwrap_err()
                        .to_string(),
                    "logged in"
                );
                Ok(())
            },
        );
        server.join().unwrap();
    }
}
