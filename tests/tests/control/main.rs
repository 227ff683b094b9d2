//! The control plane, driven as an operator drives it.

mod command_line;
mod documents;
mod generations;
mod lifecycle;
mod listeners;
mod logs;
mod privileges;
mod reload;
mod site;
mod systemd;
mod upgrade;
