//! `server_runner`.
fn main() {}
