//! Working behind a pooler that gives each transaction whichever server session is free.
//!
//! The driver prepares a statement under a name in one round trip and runs it by that name in the
//! next. Behind such a pooler the second may reach another session, and since every process numbers
//! its statements from `s0`, the name may there belong to another process's statement.
//!
//! Avoiding names call by call would not do: the driver's lookups of custom types, `COPY` and all
//! that is done with the raw client use them too. So the names are taken out on the wire, by a
//! stream that sits between the driver and the socket or TLS.

mod cancel;
mod connect;
mod detect;
mod message;
mod plain;
mod rewrite;
mod stream;

pub(super) use cancel::cancel;
pub(super) use connect::open;
pub(super) use detect::is_in_between;
pub(super) use rewrite::REFUSES_CHANGED_COLUMNS;
