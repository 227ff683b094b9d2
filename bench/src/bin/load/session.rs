//! One non-blocking connection.

use std::io::{self, ErrorKind, Read, Write};

use mio::net::TcpStream;
use mio::{Interest, Poll, Token};

use crate::conversation::Conversation;

const READ_SIZE: usize = 64 * 1024;

pub struct Session<C> {
    socket: TcpStream,
    conversation: C,
    input: Vec<u8>,
    output: Vec<u8>,
    /// Whether the last read filled its buffer, so that more may be waiting.
    pub has_more: bool,
}

impl<C: Conversation> Session<C> {
    pub fn open(port: u16, mut conversation: C, poll: &Poll, index: usize) -> io::Result<Self> {
        let mut socket = std::net::TcpStream::connect(reactor_bench::loopback(port))?;
        socket.set_nodelay(true)?;
        conversation.greet(&mut socket)?;
        socket.set_nonblocking(true)?;
        let mut socket = TcpStream::from_std(socket);
        let interest = Interest::READABLE | Interest::WRITABLE;
        poll.registry()
            .register(&mut socket, Token(index), interest)?;
        Ok(Self {
            socket,
            conversation,
            input: Vec::new(),
            output: Vec::new(),
            has_more: false,
        })
    }

    /// Sends `count` more requests, and whatever was left unsent.
    pub fn ask(&mut self, count: usize) -> io::Result<()> {
        (0..count).for_each(|_| self.conversation.request(&mut self.output));
        if !self.output.is_empty() {
            match self.socket.write(&self.output) {
                Ok(sent) => drop(self.output.drain(..sent)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Reads all that is there, and returns how many responses that completed.
    pub fn listen(&mut self) -> io::Result<usize> {
        let mut count = self.listen_once()?;
        while self.has_more {
            count += self.listen_once()?;
        }
        Ok(count)
    }

    pub fn listen_once(&mut self) -> io::Result<usize> {
        thread_local!(static SCRATCH: std::cell::RefCell<Vec<u8>> = vec![0; READ_SIZE].into());
        SCRATCH.with_borrow_mut(|scratch| {
            let len = match self.socket.read(scratch) {
                Ok(0) => return Err(io::Error::other("the server closed a connection")),
                Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
                result => result?,
            };
            self.has_more = len == READ_SIZE;
            self.input.extend_from_slice(&scratch[..len]);
            let mut rest = &self.input[..];
            let count = self.conversation.responses(&mut rest, &mut self.output)?;
            self.input.drain(..self.input.len() - rest.len());
            Ok(count)
        })
    }
}
