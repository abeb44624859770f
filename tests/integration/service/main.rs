//! Pools in a service: the registry, settings, metrics, admin routes, dashboard and sample.
//!
//! The dashboard's tests need `chromedriver` and Chromium on the path.

mod admin;
mod backend;
mod browser;
mod dashboard;
mod http;
mod metrics;
mod registry;
#[cfg(unix)]
mod sample;
mod settings;
