//! The guarantees of the executor and the sockets, on every back end.

use std::cell::Cell;
use std::future::{pending, poll_fn};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::rc::Rc;
use std::time::Duration;

use super::*;

const MS: Duration = Duration::from_millis(1);

fn on_every_backend<F: Future<Output = ()> + 'static>(test: fn() -> F) {
    for backend in [Backend::TunedRing, Backend::PlainRing, Backend::Epoll] {
        let thread = std::thread::spawn(move || match driver::install_exactly(backend) {
            Ok(guard) => {
                let mut runtime = Runtime::around(guard, backend).unwrap();
                let outcome = runtime.run(timeout(Duration::from_secs(60), test()));
                outcome.unwrap().unwrap();
            }
            Err(error) if backend == Backend::Epoll => panic!("{error}"),
            Err(error) => eprintln!("this kernel refuses {backend:?}: {error}"),
        });
        assert!(thread.join().is_ok(), "{backend:?}");
    }
}

async fn pair() -> (Socket, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().into();
    let socket = Socket::connect(&address).await.unwrap();
    (socket, listener.accept().unwrap().0)
}

fn pattern(len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    fastrand::Rng::with_seed(3).fill(&mut data);
    data
}

#[test]
fn abandoned_reads_lose_nothing() {
    on_every_backend(|| async {
        let (socket, mut peer) = pair().await;
        std::thread::spawn(move || {
            for piece in pattern(4 << 20).chunks(100_000) {
                peer.write_all(&piece[..10]).unwrap();
                std::thread::sleep(MS);
                peer.write_all(&piece[10..]).unwrap();
            }
        });
        let mut received = Buffer::default();
        loop {
            let read = poll_fn(|cx| socket.poll_recv(cx, &mut received));
            if let Ok(Ok(0)) = timeout(Duration::ZERO, read).await {
                break;
            }
        }
        assert!(received[..] == pattern(4 << 20));
    });
}

#[test]
fn sends_survive_a_full_socket() {
    on_every_backend(|| async {
        let (socket, mut peer) = pair().await;
        let reader = blocking(move || {
            std::thread::sleep(50 * MS);
            let mut received = Vec::new();
            peer.read_to_end(&mut received).map(|_| received)
        });
        for (index, mut piece) in pattern(16 << 20).chunks(50_000).enumerate() {
            while index % 3 == 0 && !piece.is_empty() {
                piece = &piece[poll_fn(|cx| socket.poll_send_slice(cx, piece))
                    .await
                    .unwrap()..];
            }
            poll_fn(|cx| socket.poll_writable(cx)).await.unwrap();
            socket.send(&mut Buffer::copy_of(piece));
        }
        poll_fn(|cx| socket.poll_flush(cx)).await.unwrap();
        drop(socket);
        assert!(reader.await.unwrap().unwrap() == pattern(16 << 20));
    });
}

#[test]
fn waiting_for_a_peer_that_half_closed_neither_hangs_nor_spins() {
    on_every_backend(|| async {
        let (socket, mut peer) = pair().await;
        peer.shutdown(std::net::Shutdown::Write).unwrap();
        socket.send(&mut Buffer::copy_of(&pattern(16 << 20)));
        sleep(50 * MS).await;
        let turn = || driver::with(|driver| driver.table.turn);
        let before = turn();
        sleep(100 * MS).await;
        assert!(turn() - before < 50);

        let reader = blocking(move || std::io::copy(&mut peer, &mut std::io::sink()));
        poll_fn(|cx| socket.poll_flush(cx)).await.unwrap();
        drop(socket);
        assert_eq!(reader.await.unwrap().unwrap(), 16 << 20);
    });
}

#[test]
fn a_socket_that_is_not_read_pushes_back() {
    on_every_backend(|| async {
        let (socket, mut peer) = pair().await;
        let mut received = Buffer::default();
        let _ = timeout(MS, poll_fn(|cx| socket.poll_recv(cx, &mut received))).await;
        let flood = blocking(move || {
            peer.set_write_timeout(Some(200 * MS)).unwrap();
            peer.write_all(&vec![0; 128 << 20]).is_err()
        });
        assert!(flood.await.unwrap());
        let buffered = poll_fn(|cx| socket.poll_recv(cx, &mut received)).await;
        let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
        let version: Vec<u32> = release.split('.').map_while(|n| n.parse().ok()).collect();
        let has_limit = version[..] >= [6, 17][..];
        assert!(buffered.unwrap() < if has_limit { 3 * HIGH_WATER } else { 9 << 20 });
    });
}

#[test]
fn a_peer_that_never_reads_times_out() {
    on_every_backend(|| async {
        set_write_timeout(1);
        let (socket, _peer) = pair().await;
        while poll_fn(|cx| socket.poll_writable(cx)).await.is_ok() {
            socket.send(&mut Buffer::copy_of(&[0; HIGH_WATER]));
        }
        assert!(socket.timed_out());
    });
}

#[test]
fn closing_more_sockets_than_the_queues_hold_closes_them_all() {
    on_every_backend(|| async {
        let (mut sockets, mut peers) = (Vec::new(), Vec::new());
        for _ in 0..400 {
            let (ours, theirs) = std::os::unix::net::UnixStream::pair().unwrap();
            ours.set_nonblocking(true).unwrap();
            let socket = Socket::new(ours.into()).unwrap();
            let mut nothing = Buffer::default();
            let polled = poll_fn(|cx| socket.poll_recv(cx, &mut nothing).into()).await;
            assert!(std::task::Poll::is_pending(&polled));
            socket.send(&mut Buffer::copy_of(b"bye"));
            sockets.push(socket);
            peers.push(theirs);
        }
        yield_now().await;
        drop(sockets);
        let heard = blocking(move || {
            let mut texts = peers
                .iter()
                .map(|peer| std::io::read_to_string(peer).unwrap());
            texts.all(|text| text == "bye")
        });
        assert!(heard.await.unwrap());
    });
}

#[test]
fn a_task_that_is_always_runnable_starves_nobody() {
    on_every_backend(|| async {
        let spins = Rc::new(Cell::new(0u64));
        let counter = spins.clone();
        spawn(async move {
            loop {
                counter.set(counter.get() + 1);
                yield_now().await;
            }
        });
        while spins.get() < 2 {
            sleep(5 * MS).await;
        }
        assert_eq!(blocking(|| 7).await, Ok(7));
    });
}

#[test]
fn panics_and_aborts_end_only_their_own_task() {
    on_every_backend(|| async {
        assert!(spawn(async { panic!("expected") }).await.is_err());
        assert!(blocking(|| panic!("expected")).await.is_err());
        let task = spawn(pending::<()>());
        yield_now().await;
        task.abort();
        assert!(task.await.is_err());
        assert_eq!(spawn(async { 1 }).await, Ok(1));
    });
}

#[test]
fn no_wake_up_from_another_thread_is_lost() {
    on_every_backend(|| async {
        for round in 0..500 {
            assert_eq!(blocking(move || round).await, Ok(round));
        }
    });
}

#[test]
fn sleep_is_never_short() {
    on_every_backend(|| async {
        for millis in [1, 2, 5] {
            let start = std::time::Instant::now();
            sleep(millis * MS).await;
            assert!(start.elapsed() >= millis * MS);
        }
    });
}

#[test]
fn a_closing_runtime_drops_its_tasks() {
    let witness = Rc::new(());
    let held = witness.clone();
    let (mut runtime, _) = Runtime::new(crate::config::IoBackend::Auto).unwrap();
    let main = async move {
        spawn(async move {
            let _held = held;
            pending::<()>().await;
        });
        yield_now().await;
    };
    runtime.run(main).unwrap();
    assert_eq!(Rc::strong_count(&witness), 2);
    drop(runtime);
    assert_eq!(Rc::strong_count(&witness), 1);
}
