//! Noticing a pooler that the configuration does not mention.

use tokio_postgres::{Client, Error};

use super::plain::Plain;
use crate::adapters::postgres::errors::class;
use crate::adapters::postgres::simple::first_value;

/// Whether something other than the server answered the login. A pooler cannot know which session
/// will serve a client, so it makes up the process id that it sends.
pub(in super::super) async fn is_in_between(client: &Client) -> Result<bool, Error> {
    let answer = match client.simple_query("SELECT pg_backend_pid()").await {
        Ok(answer) => answer,
        // The function is missing or forbidden. Statements without names are safe in any case.
        Err(error) if matches!(class(&error), Some("42" | "0A")) => return Ok(true),
        Err(error) => return Err(error),
    };
    let session = first_value(&answer).and_then(|id| id.parse().ok());
    Ok(session.is_none() || session != login_process_id(client).await)
}

/// The driver shows the id only in a cancel request, so it is made to write one to memory.
async fn login_process_id(client: &Client) -> Option<i32> {
    const TLS_ACCEPTED: &[u8] = b"S";
    let mut written = Vec::new();
    let memory = tokio::io::join(TLS_ACCEPTED, &mut written);
    let token = client.cancel_token();
    token.cancel_query_raw(memory, Plain).await.ok()?;
    // The request ends with the process id and the secret key.
    let (id, _key) = written.last_chunk::<8>()?.split_first_chunk()?;
    Some(i32::from_be_bytes(*id))
}
