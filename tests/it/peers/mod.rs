//! Against real programs.

mod agreement;
mod browser;
mod clients;
mod monitoring;
mod networks;
