//! What the toolkit's tests share.

use reactor_tests::{Reply, Running, Setup};
use rustix::process::{Pid, Resource, Rlimit};

pub const JSON: (&str, &str) = ("Content-Type", "application/json");
pub const FORM: (&str, &str) = ("Content-Type", "application/x-www-form-urlencoded");
pub const MULTIPART: (&str, &str) = ("Content-Type", "multipart/form-data; boundary=\"XyZ\"");

pub fn fixture() -> Setup {
    Setup::new("fixture_toolkit")
}

pub fn get(server: &Running, target: &str, headers: &[(&str, &str)]) -> Reply {
    server.connect().request("GET", target, headers, b"")
}

pub fn post(
    server: &Running,
    target: &str,
    headers: &[(&str, &str)],
    body: impl AsRef<[u8]>,
) -> Reply {
    server
        .connect()
        .request("POST", target, headers, body.as_ref())
}

#[track_caller]
pub fn assert_says(reply: &Reply, status: u16, text: &str) {
    let found = (reply.status, reply.text());
    assert!(
        found.0 == status && found.1.contains(text),
        "wanted {status} {text:?}: {found:?}"
    );
}

/// The `name=value` of the first Set-Cookie.
#[track_caller]
pub fn cookie_of(reply: &Reply) -> String {
    reply
        .header("set-cookie")
        .unwrap()
        .split(';')
        .next()
        .unwrap()
        .into()
}

pub fn field(name: &str, value: &str) -> Vec<u8> {
    format!("--XyZ\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n").into()
}

pub fn file(name: &str, file_name: &str, media_type: &str, content: impl AsRef<[u8]>) -> Vec<u8> {
    let head = format!(
        "--XyZ\r\nContent-Disposition: form-data; name=\"{name}\"; filename=\"{file_name}\"\r\n\
         Content-Type: {media_type}\r\n\r\n"
    );
    [head.as_bytes(), content.as_ref(), b"\r\n"].concat()
}

pub fn multipart(parts: &[Vec<u8>]) -> Vec<u8> {
    [&parts.concat()[..], b"--XyZ--\r\n"].concat()
}

/// Makes the server's writes fail past `bytes` of any file, as on a full disk, without privileges.
pub fn limit_files(server: &Running, bytes: Option<u64>) {
    let maximum = rustix::process::getrlimit(Resource::Fsize).maximum;
    let limit = Rlimit {
        current: bytes.or(maximum),
        maximum,
    };
    rustix::process::prlimit(Pid::from_raw(server.pid() as i32), Resource::Fsize, limit).unwrap();
}
