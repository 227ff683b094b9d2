//! Latency at a fixed rate. Each request is timed from when it was due, so a stall counts against
//! every request that it delays.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use mio::{Events, Poll};

use crate::Options;
use crate::conversation::Http1;
use crate::session::Session;

/// Returns the 99th percentile in nanoseconds.
pub fn run(options: &Options) -> io::Result<u64> {
    let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(256));
    let open = |index, target| Session::open(options.port, Http1::new(target, false), &poll, index);
    let sessions = (0..options.connections).map(|index| open(index, &options.target));
    let mut sessions = sessions.collect::<io::Result<Vec<_>>>()?;
    let heavy = options
        .beside
        .as_ref()
        .map(|target| open(sessions.len(), target));
    let mut heavy = heavy.transpose()?;
    let mut free: VecDeque<usize> = (0..sessions.len()).collect();

    let end = crate::start(options)?;
    let (mut due, interval) = (Instant::now(), Duration::from_secs(1) / options.rate);
    let (mut asked_at, mut latencies) = (vec![due; sessions.len()], Vec::new());
    heavy
        .iter_mut()
        .try_for_each(|session| session.ask(options.depth))?;
    while Instant::now() < end {
        if due <= Instant::now()
            && let Some(index) = free.pop_front()
        {
            asked_at[index] = due;
            due += interval;
            sessions[index].ask(1)?;
        }
        // Never sleeps, so that the generator's own wake-ups are not in the figure.
        poll.poll(&mut events, Some(Duration::ZERO))?;
        for index in events.iter().map(|event| event.token().0) {
            if index < sessions.len() && sessions[index].listen()? > 0 {
                latencies.push(asked_at[index].elapsed());
                free.push_back(index);
            }
        }
        if let Some(session) = &mut heavy {
            let count = session.listen_once()?;
            session.ask(count)?;
        }
    }
    // Requests that fell due and were never sent have waited at least until now.
    let unsent = std::iter::successors(Some(due), |due| Some(*due + interval));
    latencies.extend(unsent.take_while(|&due| due < end).map(|due| end - due));
    latencies.sort_unstable();
    let p99 = latencies.get(latencies.len() * 99 / 100);
    Ok(p99
        .ok_or_else(|| io::Error::other("no responses"))?
        .as_nanos() as u64)
}
