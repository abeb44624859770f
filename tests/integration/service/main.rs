//! Pools in a service: the registry, settings, metrics, admin routes and dashboard.
//!
//! The dashboard's tests need `chromedriver` and Chromium on the path.

mod admin;
mod backend;
mod browser;
mod dashboard;
mod http;
mod metrics;
mod registry;
mod settings;
mod tenants;
