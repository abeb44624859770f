//! The pool's own questions to the server. They are simple queries, so they have no name.

use tokio_postgres::{Client, Error, SimpleQueryMessage, SimpleQueryRow};

pub(super) fn rows(answer: &[SimpleQueryMessage]) -> impl Iterator<Item = &SimpleQueryRow> {
    answer.iter().filter_map(|message| match message {
        SimpleQueryMessage::Row(row) => Some(row),
        _ => None,
    })
}

pub(super) fn value(row: &SimpleQueryRow, column: usize) -> Option<&str> {
    row.try_get(column).ok().flatten()
}

pub(super) fn first_value(answer: &[SimpleQueryMessage]) -> Option<&str> {
    value(rows(answer).next()?, 0)
}

pub(super) async fn is_read_only(client: &Client) -> Result<bool, Error> {
    let answer = client.simple_query("SHOW transaction_read_only").await?;
    Ok(first_value(&answer) == Some("on"))
}
