//! A transaction that owns its lease.

use std::fmt;
use std::ops::{Deref, DerefMut};

use futures_core::future::BoxFuture;
use sqlx::{Acquire, Connection, Database, Error, SqlSafeStr, SqlStr};
use sqlx_core::transaction::TransactionManager;

use super::{POSTGRES, clean};
use crate::{Lease, Pool};

type Driver<C> = <<C as Connection>::Database as Database>::TransactionManager;

/// A transaction from [`Pool::begin`], which is rolled back if it is dropped.
///
/// It is used as sqlx's own is: `&mut *transaction` is an executor, and `begin` on it makes a
/// savepoint. Where sqlx's own type is needed, call `begin` on a lease.
#[must_use = "dropping a transaction rolls it back"]
pub struct Transaction<C: Connection + 'static> {
    lease: Lease<C>,
}

impl<C: Connection + 'static> Pool<C> {
    /// Borrows a connection and begins a transaction on it.
    pub async fn begin(&self) -> Result<Transaction<C>, Error> {
        Transaction::begin(self.acquire().await?, None).await
    }

    /// [`begin`](Self::begin) with a statement of your own, such as
    /// `BEGIN ISOLATION LEVEL SERIALIZABLE`. It fails if that opens no transaction.
    pub async fn begin_with(&self, statement: impl SqlSafeStr) -> Result<Transaction<C>, Error> {
        let statement = statement.into_sql_str();
        Transaction::begin(self.acquire().await?, Some(statement)).await
    }
}

impl<C: Connection + 'static> Transaction<C> {
    async fn begin(lease: Lease<C>, statement: Option<SqlStr>) -> Result<Self, Error> {
        // Made first, so that a cancelled begin is rolled back.
        let mut transaction = Self { lease };
        Driver::<C>::begin(&mut transaction.lease, statement).await?;
        Ok(transaction)
    }

    /// Commits, and returns the connection to the pool.
    pub async fn commit(mut self) -> Result<(), Error> {
        Driver::<C>::commit(&mut self.lease).await?;
        self.release();
        Ok(())
    }

    /// Rolls back, and returns the connection to the pool.
    pub async fn rollback(mut self) -> Result<(), Error> {
        Driver::<C>::rollback(&mut self.lease).await?;
        self.release();
        Ok(())
    }

    /// On MySQL, a prepare that was cancelled meanwhile may have left a reply unread.
    fn release(self) {
        if C::Database::NAME == POSTGRES && !self.lease.is_in_transaction() {
            clean::release(self);
        }
    }
}

impl<C: Connection + 'static> Drop for Transaction<C> {
    fn drop(&mut self) {
        if self.lease.is_in_transaction() {
            // This queues the rollback, and the manager's reset sends it.
            Driver::<C>::start_rollback(&mut self.lease);
        }
    }
}

impl<C: Connection + 'static> Deref for Transaction<C> {
    type Target = C;

    fn deref(&self) -> &C {
        &self.lease
    }
}

impl<C: Connection + 'static> DerefMut for Transaction<C> {
    fn deref_mut(&mut self) -> &mut C {
        &mut self.lease
    }
}

impl<C: Connection + 'static> AsMut<C> for Transaction<C> {
    fn as_mut(&mut self) -> &mut C {
        self
    }
}

impl<'c, C: Connection + 'static> Acquire<'c> for &'c mut Transaction<C> {
    type Database = C::Database;
    type Connection = &'c mut C;

    fn acquire(self) -> BoxFuture<'c, Result<&'c mut C, Error>> {
        Acquire::acquire(&mut self.lease)
    }

    fn begin(self) -> BoxFuture<'c, Result<sqlx::Transaction<'c, C::Database>, Error>> {
        Acquire::begin(&mut self.lease)
    }
}

impl<C: Connection + 'static> fmt::Debug for Transaction<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").finish_non_exhaustive()
    }
}
