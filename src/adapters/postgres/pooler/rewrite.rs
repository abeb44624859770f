//! Turning the driver's named statements into unnamed ones.
//!
//! | The driver sends | The server gets | The driver is not shown |
//! |---|---|---|
//! | Parse `s1`, Describe `s1` | The same without the name. The text and the answer are kept | |
//! | Bind `s1` | Parse of the text kept, Describe, and the Bind without the name | The answers to Parse and Describe |
//! | Close `s1` | Nothing. It is answered here | |
//!
//! So each request is complete in itself, and it does not matter which session serves it.
//!
//! Requests go out one at a time. A pooler may free the session at the first answer and drop those
//! that were pipelined behind it, and the driver would then give later answers to the wrong calls.
//!
//! The server refuses to run a named statement whose columns have changed. It cannot do that for
//! one parsed anew, and the driver would decode the new columns as the old. So a Bind states how
//! many columns it expects, which the server checks before it runs anything, and any other change
//! turns the answer into an error here.

use std::io;
use std::mem::take;
use std::sync::Arc;

use bytes::BytesMut;
use hashlink::LinkedHashMap;
use tokio_postgres::types::Type;

use super::message::{Column, Message, columns, split_string, write};

// From the driver.
const PARSE: u8 = b'P';
const BIND: u8 = b'B';
const DESCRIBE: u8 = b'D';
const CLOSE: u8 = b'C';
const SYNC: u8 = b'S';
const QUERY: u8 = b'Q';
const COPY_DATA: u8 = b'd';
const COPY_DONE: u8 = b'c';
const COPY_FAIL: u8 = b'f';
// From the server.
const PARSE_COMPLETE: u8 = b'1';
const PARAMETER_DESCRIPTION: u8 = b't';
const ROW_DESCRIPTION: u8 = b'T';
const NO_DATA: u8 = b'n';
const COPY_IN_RESPONSE: u8 = b'G';
const ERROR_RESPONSE: u8 = b'E';
const READY_FOR_QUERY: u8 = b'Z';

/// Ends a string, and by itself is the empty name.
const END: &[u8] = b"\0";
/// The body of a Describe of the unnamed statement.
const UNNAMED_STATEMENT: &[u8] = b"S\0";
/// CloseComplete and ReadyForQuery. The driver reads neither.
const CLOSED: &[u8] = b"3\0\0\0\x04Z\0\0\0\x05I";
const BINARY: &[u8] = b"\0\x01";
/// How the driver ends a Bind: one format, binary, for however many columns there are.
const ALL_BINARY: &[u8] = b"\0\x01\0\x01";
/// Stands for a name that this connection never gave. The server's refusal quotes it.
const FOREIGN: &[u8] = b"of another connection";
const COLUMNS_CHANGED: &[u8] = b"SERROR\0VERROR\0C0A000\0\
    Mthe statement has run, but its result cannot be read because its columns have changed\0\
    HPrepare the statement again.\0\0";

/// The server's routine that refuses a Bind with the wrong number of columns.
pub(in super::super) const REFUSES_CHANGED_COLUMNS: &str = "PortalSetResultFormat";

struct Prepared {
    text: Vec<u8>,
    /// A ParameterDescription, which is also how a Parse lists its types.
    parameters: Vec<u8>,
    columns: Vec<Column>,
}

/// What the driver asked for, up to a Sync.
#[derive(Default)]
enum Request {
    #[default]
    Other,
    Prepare {
        name: Vec<u8>,
        text: Vec<u8>,
        parameters: Vec<u8>,
    },
    /// To run a named statement.
    Named(Arc<Prepared>),
    /// To run the text of a prepared statement, and be told its columns.
    Typed(Arc<Prepared>),
    /// To close a named statement.
    Close,
    EndCopy,
}

#[derive(Default)]
pub(super) struct Rewriter {
    /// By name, the newest last.
    statements: LinkedHashMap<Vec<u8>, Arc<Prepared>>,
    /// The request that is being written.
    current: Request,
    unanswered: Option<Request>,
    /// Whether the server has answered that request by asking for `COPY` data.
    is_copying: bool,
    pub to_server: BytesMut,
    pub to_driver: BytesMut,
}

impl Rewriter {
    /// Whether the driver's next message can be sent now.
    pub(super) fn is_ready_for(&self, tag: u8) -> bool {
        let continues_copy = matches!(tag, COPY_DATA | COPY_DONE | COPY_FAIL)
            || matches!(self.current, Request::EndCopy);
        self.unanswered.is_none() || (self.is_copying && continues_copy)
    }

    pub(super) fn request(&mut self, message: &Message) -> io::Result<()> {
        let Message { tag, body } = message;
        match (*tag, body.strip_prefix(b"S")) {
            (PARSE, _) => return self.parse(body),
            (BIND, _) => return self.bind(body),
            (DESCRIBE, Some(_)) => {
                return write(&mut self.to_server, DESCRIBE, &[UNNAMED_STATEMENT]);
            }
            (CLOSE, Some(name)) => {
                self.statements.remove(split_string(name)?.0);
                self.current = Request::Close;
                return Ok(());
            }
            (COPY_DATA | COPY_DONE | COPY_FAIL, _) => {
                if *tag != COPY_DATA {
                    self.current = Request::EndCopy;
                }
                // The driver also ends a COPY that never began, and expects no answer to that.
                if !self.is_copying {
                    return Ok(());
                }
            }
            (SYNC | QUERY, _) => match take(&mut self.current) {
                Request::Close => {
                    self.to_driver.extend_from_slice(CLOSED);
                    return Ok(());
                }
                Request::EndCopy if self.is_copying => {}
                Request::EndCopy => return Ok(()),
                request => self.unanswered = Some(request),
            },
            _ => {}
        }
        write(&mut self.to_server, *tag, &[body])
    }

    fn parse(&mut self, body: &[u8]) -> io::Result<()> {
        let out = &mut self.to_server;
        let (name, rest) = split_string(body)?;
        let (text, parameters) = split_string(rest)?;
        self.current = if name.is_empty() {
            let is_same =
                |known: &&Arc<Prepared>| known.text == text && known.parameters == parameters;
            let newest = self.statements.values().rev().find(is_same);
            newest.cloned().map_or(Request::Other, Request::Typed)
        } else {
            Request::Prepare {
                name: name.to_vec(),
                text: text.to_vec(),
                parameters: Vec::new(),
            }
        };
        write(out, PARSE, &[END, rest])
    }

    fn bind(&mut self, body: &[u8]) -> io::Result<()> {
        let out = &mut self.to_server;
        let (portal, rest) = split_string(body)?;
        let (name, rest) = split_string(rest)?;
        if !name.is_empty() {
            let Some(prepared) = self.statements.get(name) else {
                return write(out, BIND, &[portal, END, FOREIGN, END, rest]);
            };
            write(
                out,
                PARSE,
                &[END, &prepared.text, END, &prepared.parameters],
            )?;
            write(out, DESCRIBE, &[UNNAMED_STATEMENT])?;
            self.current = Request::Named(Arc::clone(prepared));
        }
        if let Request::Named(prepared) | Request::Typed(prepared) = &self.current
            && let Ok(count @ 2..) = u16::try_from(prepared.columns.len())
            && let Some(values) = rest.strip_suffix(ALL_BINARY)
        {
            let formats = BINARY.repeat(count.into());
            let parts = [portal, END, END, values, &count.to_be_bytes(), &formats];
            return write(out, BIND, &parts);
        }
        write(out, BIND, &[portal, END, END, rest])
    }

    pub(super) fn response(&mut self, message: &Message) -> io::Result<()> {
        let out = &mut self.to_driver;
        let Message { tag, body } = message;
        match (*tag, &mut self.unanswered) {
            (READY_FOR_QUERY, _) => (self.unanswered, self.is_copying) = (None, false),
            (COPY_IN_RESPONSE, _) => self.is_copying = true,
            (PARAMETER_DESCRIPTION, Some(Request::Prepare { parameters, .. })) => {
                *parameters = body.to_vec();
            }
            (
                ROW_DESCRIPTION | NO_DATA,
                Some(Request::Prepare {
                    name,
                    text,
                    parameters,
                }),
            ) => {
                let prepared = Prepared {
                    text: take(text),
                    parameters: take(parameters),
                    columns: columns(body)?,
                };
                self.statements.insert(take(name), Arc::new(prepared));
            }
            (PARSE_COMPLETE | PARAMETER_DESCRIPTION, Some(Request::Named(_))) => return Ok(()),
            (ROW_DESCRIPTION | NO_DATA, Some(Request::Named(prepared))) => {
                let now = columns(body)?;
                if now == prepared.columns || prepared.server_refuses(&now) {
                    return Ok(());
                }
                return write(out, ERROR_RESPONSE, &[COLUMNS_CHANGED]);
            }
            (ROW_DESCRIPTION, Some(Request::Typed(prepared)))
                if prepared.lacks_a_type_of(&columns(body)?) =>
            {
                return write(out, ERROR_RESPONSE, &[COLUMNS_CHANGED]);
            }
            _ => {}
        }
        write(out, *tag, &[body])
    }
}

impl Prepared {
    /// Whether the Bind will fail, with an error that shows the statement has not run.
    fn server_refuses(&self, now: &[Column]) -> bool {
        self.columns.len() >= 2 && !now.is_empty() && now.len() != self.columns.len()
    }

    /// The driver would look a new custom type up before it read the rows. The answer comes after
    /// them, so with more than a few it would wait for ever.
    fn lacks_a_type_of(&self, now: &[Column]) -> bool {
        let is_known = |oid| self.columns.iter().any(|column| column.type_oid == oid);
        now.iter()
            .any(|column| !is_known(column.type_oid) && Type::from_oid(column.type_oid).is_none())
    }
}
