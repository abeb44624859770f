//! Makes a returned connection fit for the next borrower.
//!
//! sqlx reads away an unfinished query, and sends a dropped transaction's rollback, before it sends
//! anything else. But it counts only the transactions that it knows of: not one opened by plain
//! SQL, nor on MySQL one whose `begin` was cancelled. So a ping would not be enough.

use futures_util::TryStreamExt;
use sqlx::{Connection, Database, Error, Executor};

use super::{MYSQL, POSTGRES};

pub(super) async fn reset<C, DB>(connection: &mut C) -> Result<(), Error>
where
    C: Connection<Database = DB>,
    DB: Database<Connection = C>,
    for<'c> &'c mut C: Executor<'c, Database = DB>,
{
    match DB::NAME {
        POSTGRES => roll_back_if_open(connection).await,
        // A cancelled prepare can leave a reply unread, and each query then gets the reply to the
        // one before. Two results show that this reply is ours.
        MYSQL => {
            let results = connection.execute_many("ROLLBACK; DO 0");
            if results.try_collect::<Vec<_>>().await?.len() != 2 {
                return Err(Error::Protocol("a reply was left unread".into()));
            }
            match connection.is_in_transaction() {
                true => Err(Error::Protocol("a transaction was leaked".into())),
                false => Ok(()),
            }
        }
        // `Any` may be MySQL, where the ping fails on an unread reply.
        _ => {
            roll_back_if_open(connection).await?;
            connection.ping().await
        }
    }
}

/// `ROLLBACK` outside a transaction is a warning in PostgreSQL's log and an error in SQLite, so this
/// asks first: `begin_with` fails unless the server is in a transaction after its statement.
///
/// A transaction that has failed, or that was leaked, gives another error.
async fn roll_back_if_open(connection: &mut impl Connection) -> Result<(), Error> {
    match connection.begin_with("SELECT 1").await {
        Ok(left_open) => left_open.rollback().await,
        Err(Error::BeginFailed) => Ok(()),
        Err(error) => Err(error),
    }
}
