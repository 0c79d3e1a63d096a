//! Against real programs.

mod agreement;
mod clients;
mod networks;
