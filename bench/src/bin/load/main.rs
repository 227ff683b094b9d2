//! The loads that h2load cannot make. It talks to loopback only.
//!
//! It connects, prints `ready`, and waits for a line on standard input. Then it runs for the given
//! time, prints one figure, and keeps its connections until standard input closes. So the harness
//! can read the server's CPU time around the load alone. Any wrong response is fatal.

mod conversation;
mod http3;
mod latency;
mod reconnect;
mod session;

use std::io;
use std::time::{Duration, Instant};

use mio::{Events, Poll};

use self::conversation::{Conversation, Http1, Http2, WebSocket};
use self::session::Session;

/// Generates load on loopback.
#[derive(argh::FromArgs)]
struct Options {
    /// h1, h2, h3, websocket, broadcast, connect, handshake or latency
    #[argh(positional)]
    mode: String,
    /// the server's port
    #[argh(option)]
    port: u16,
    /// how long to run
    #[argh(option, default = "1.0")]
    seconds: f64,
    /// how many connections to keep busy
    #[argh(option, default = "64")]
    connections: usize,
    /// the request target; each {} becomes a number that changes with every request
    #[argh(option, default = "String::from(\"/health\")")]
    target: String,
    /// send a browser's headers, and two more whose values change with every request
    #[argh(switch)]
    browser: bool,
    /// offer only X25519 in a handshake, and not P-256 and P-384 too
    #[argh(switch)]
    x25519: bool,
    /// for h3, the requests that each connection keeps in flight
    #[argh(option, default = "1")]
    streams: usize,
    /// the size of a WebSocket message, or the least size of an h3 body
    #[argh(option, default = "64")]
    size: usize,
    /// requests a second, for latency
    #[argh(option, default = "10_000")]
    rate: u32,
    /// for latency, a further connection that pipelines this target without pause
    #[argh(option)]
    beside: Option<String>,
    /// how many requests that connection keeps in flight
    #[argh(option, default = "1")]
    depth: usize,
}

fn main() -> io::Result<()> {
    let options: Options = argh::from_env();
    let (target, browser) = (&options.target, options.browser);
    let figure = match &*options.mode {
        "h1" => saturate(&options, 1, || Http1::new(target, browser))?,
        "h2" => saturate(&options, 32, || Http2::new(target, browser))?,
        "h3" => http3::run(&options)?,
        "websocket" => saturate(&options, 1, || WebSocket::new(target, options.size))?,
        "broadcast" => broadcast(&options)?,
        "connect" => reconnect::run(&options, false)?,
        "handshake" => reconnect::run(&options, true)?,
        "latency" => latency::run(&options)?,
        other => return Err(io::Error::other(format!("no mode {other}"))),
    };
    println!("{figure}");
    io::stdin().read_line(&mut String::new()).map(drop)
}

/// Waits for the harness, and returns when to stop.
fn start(options: &Options) -> io::Result<Instant> {
    println!("ready");
    io::stdin().read_line(&mut String::new())?;
    Ok(Instant::now() + Duration::from_secs_f64(options.seconds))
}

/// Keeps `depth` requests in flight on every connection, and returns how many were answered.
fn saturate<C: Conversation>(
    options: &Options,
    depth: usize,
    new: impl Fn() -> C,
) -> io::Result<u64> {
    let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(256));
    let sessions =
        (0..options.connections).map(|index| Session::open(options.port, new(), &poll, index));
    // Leaked, so that closing them is not part of what is measured.
    let sessions = sessions.collect::<io::Result<Vec<_>>>()?.leak();
    let end = start(options)?;
    sessions
        .iter_mut()
        .try_for_each(|session| session.ask(depth))?;
    let mut answered = 0;
    while let Some(left) = end.checked_duration_since(Instant::now()) {
        poll.poll(&mut events, Some(left))?;
        for event in &events {
            let session = &mut sessions[event.token().0];
            let count = session.listen()?;
            session.ask(count)?;
            answered += count as u64;
        }
    }
    Ok(answered)
}

/// Sends one message at a time, which every connection must get, and returns how many went round.
fn broadcast(options: &Options) -> io::Result<u64> {
    let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(256));
    let open = |index| {
        Session::open(
            options.port,
            WebSocket::new(&options.target, options.size),
            &poll,
            index,
        )
    };
    let sessions = (0..options.connections)
        .map(open)
        .collect::<io::Result<Vec<_>>>()?
        .leak();
    // The last subscribes only after its handshake.
    std::thread::sleep(Duration::from_millis(100));
    let (end, mut rounds) = (start(options)?, 0);
    while Instant::now() < end {
        sessions[0].ask(1)?;
        let mut heard = 0;
        while heard < sessions.len() {
            poll.poll(&mut events, None)?;
            for event in &events {
                heard += sessions[event.token().0].listen()?;
            }
        }
        rounds += 1;
    }
    Ok(rounds)
}
