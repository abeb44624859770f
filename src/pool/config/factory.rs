//! A closure as a [`Manager`].

use async_trait::async_trait;

use crate::{BoxError, Manager};

pub(super) struct Factory<F>(pub F);

#[async_trait]
impl<F, Fut, T, E> Manager for Factory<F>
where
    F: Fn() -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<T, E>> + Send,
    T: Send + 'static,
    E: Into<BoxError>,
{
    type Item = T;

    async fn create(&self) -> Result<T, BoxError> {
        (self.0)().await.map_err(Into::into)
    }
}
