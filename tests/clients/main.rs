//! Real clients and real apps on the two sides of the gateway.

#[path = "../support/mod.rs"]
mod support;

mod browser;
mod chromium;
mod curl;
mod gateway;
mod h2load;
mod libraries;
mod tools;
mod vite;
