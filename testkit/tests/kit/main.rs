//! The kit, tested with itself. How it reports failures is in `reports`.

mod assertions;
mod client;
mod databases;
mod organising;
mod time;
