//! Has one worker's writes to a session go one after another.
//!
//! The store's comparison is what keeps them correct. Without turns, each of many rivals would
//! retry once for every other, and hold a thread while it waited for the file's lock.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use crate::io::Event;

/// For each session being written, the end of the last turn in its line.
#[derive(Default)]
pub(super) struct Turns(RefCell<HashMap<String, Rc<Event>>>);

/// Ends when it is dropped.
pub(super) struct Turn<'a> {
    turns: &'a Turns,
    key: String,
    ended: Rc<Event>,
}

impl Turns {
    pub(super) async fn take(&self, key: &str) -> Turn<'_> {
        let turn = Turn {
            turns: self,
            key: key.into(),
            ended: Rc::default(),
        };
        let ahead = self.0.borrow_mut().insert(key.into(), turn.ended.clone());
        if let Some(ahead) = ahead {
            ahead.wait().await;
        }
        turn
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.ended.set();
        let mut lines = self.turns.0.borrow_mut();
        if lines
            .get(&self.key)
            .is_some_and(|last| Rc::ptr_eq(last, &self.ended))
        {
            lines.remove(&self.key);
        }
    }
}
