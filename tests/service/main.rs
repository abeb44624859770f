//! Pools in a service: the registry, settings, metrics, admin routes, dashboard and sample.
//!
//! The dashboard's tests need `chromedriver` and Chromium on the path.

#[cfg(feature = "admin")]
mod admin;
mod backend;
#[cfg(feature = "admin")]
mod browser;
#[cfg(feature = "admin")]
mod dashboard;
#[cfg(feature = "admin")]
mod http;
#[cfg(feature = "metrics")]
mod metrics;
mod registry;
#[cfg(all(unix, feature = "admin", feature = "metrics", feature = "sqlite"))]
mod sample;
#[cfg(feature = "serde")]
mod settings;
