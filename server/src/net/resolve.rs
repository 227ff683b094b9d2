//! Name resolution, by the system's resolver on the blocking pool.

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::net::{IpAddr, ToSocketAddrs};
use std::rc::Rc;
use std::time::Duration;

use crate::io::{self, Event, Tick};

/// The resolver does not tell a record's lifetime, so an answer only serves a burst of connections.
const LIFETIME: Duration = Duration::from_secs(1);

/// Names that a worker remembers or waits for. Further ones are resolved without being remembered.
const MAX_NAMES: usize = 256;

/// Addresses tried for one name.
const MAX_ADDRESSES: usize = 16;

type Answer = Result<Vec<IpAddr>, String>;

/// Shared by all who want one name, so that a silent name server holds one thread for it.
#[derive(Default)]
struct Query {
    done: Rc<Event>,
    answer: OnceCell<(Answer, Tick)>,
}

thread_local! {
    static QUERIES: RefCell<HashMap<String, Rc<Query>>> = RefCell::default();
}

pub(super) async fn resolve(name: &str) -> Answer {
    let known = QUERIES.with_borrow(|queries| queries.get(name).cloned());
    let query = match known.filter(|query| query.is_current()) {
        Some(query) => query,
        None => start(name)?,
    };
    query.done.clone().wait().await;
    let answer = query.answer.get().map(|(answer, _)| answer.clone());
    answer.unwrap_or(Ok(Vec::new()))
}

fn start(name: &str) -> Result<Rc<Query>, String> {
    let query = Rc::new(Query::default());
    let (shared, owned) = (query.clone(), name.to_owned());
    let task = io::spawn(async move {
        let answer = io::blocking(move || ask(&owned)).await;
        let answer = answer.unwrap_or_else(|error| Err(error.to_string()));
        let _ = shared.answer.set((answer, Tick::now()));
        shared.done.set();
    });
    if task.is_finished() {
        return Err("this thread is not a worker".into());
    }
    QUERIES.with_borrow_mut(|queries| {
        queries.retain(|_, query| query.is_current());
        if queries.len() < MAX_NAMES {
            queries.insert(name.into(), query.clone());
        }
    });
    Ok(query)
}

fn ask(name: &str) -> Answer {
    let found = (name, 0).to_socket_addrs().map_err(|e| e.to_string())?;
    let mut rest: Vec<_> = found.map(|address| address.ip()).collect();
    // RFC 8305 §4: the families take turns, so that a broken one costs a single delay.
    let mut ordered: Vec<IpAddr> = Vec::new();
    while !rest.is_empty() && ordered.len() < MAX_ADDRESSES {
        let last = ordered.last().map(IpAddr::is_ipv4);
        let other = rest.iter().position(|ip| Some(ip.is_ipv4()) != last);
        ordered.push(rest.remove(other.unwrap_or(0)));
    }
    Ok(ordered)
}

impl Query {
    fn is_current(&self) -> bool {
        let answered = self.answer.get();
        answered.is_none_or(|(_, at)| Tick::now().since(*at) < LIFETIME)
    }
}
