//! Stands in where the feature `http3` is off, and the config's checks refuse to enable it.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use super::QuicHandover;
use crate::setup_error::SetupError;
use crate::worker::Snapshot;
use crate::worker::accept::Connections;
use crate::worker::listeners::Listener;

pub(in crate::worker) enum Ports {}

impl Ports {
    pub(in crate::worker) fn open(
        _: &Snapshot,
        _: &mut [Listener],
        _: QuicHandover,
    ) -> Result<Option<Arc<Self>>, SetupError> {
        Ok(None)
    }

    pub(in crate::worker) fn take_over(&self) {}

    pub(in crate::worker) fn hand_over(&self) -> io::Result<QuicHandover> {
        match *self {}
    }

    pub(in crate::worker) fn abandon(&self) {}

    pub(in crate::worker) fn serve(
        self: Arc<Self>,
        _: usize,
        _: Rc<Connections>,
    ) -> io::Result<()> {
        match *self {}
    }
}
