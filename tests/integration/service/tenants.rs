//! A keyed pool and a budget for the tests of the registry, the routes and the dashboard.

use std::time::Duration;

use ringpool::{Budget, KeyedPool};

use crate::backend::Backend;

pub type Tenants = KeyedPool<String, usize>;

/// Named "tenants", with up to 1,000 keys. It knows no tenant "nobody", and cannot reach "down". A
/// key may have a password after a colon, which its pool's name leaves out.
pub fn tenants(budget: &Budget) -> Tenants {
    let budget = budget.clone();
    let keyed = KeyedPool::builder("tenants").max_keys(1_000);
    let keyed = keyed.build(move |key: &String| {
        let name = key.split(':').next().unwrap();
        let backend = match name {
            "nobody" => return Err("no such tenant".into()),
            "down" => Backend::down("no route"),
            _ => Backend::default(),
        };
        let builder = backend.builder(name).min_capacity(0).max_capacity(4);
        Ok(builder.acquire_timeout(Duration::MAX).budget(&budget))
    });
    keyed.unwrap()
}

/// Leaves a caller waiting for the key.
pub fn wait_for(tenants: &Tenants, key: &str) {
    let (tenants, key) = (tenants.clone(), key.to_owned());
    tokio::spawn(async move { tenants.acquire(&key).await });
}
