//! The framing of PostgreSQL's protocol: a tag, a length that counts itself, and a body.
//!
//! The formats are in the manual's chapter "Frontend/Backend Protocol".

use std::io;

use bytes::{Buf, BufMut, BytesMut};

const LENGTH_SIZE: usize = 4;

pub(super) struct Message {
    pub tag: u8,
    pub body: BytesMut,
}

/// Takes the first message out of `buffer`, if all of it is there.
pub(super) fn split_message(buffer: &mut BytesMut) -> io::Result<Option<Message>> {
    let Some(&[tag, a, b, c, d]) = buffer.first_chunk() else {
        return Ok(None);
    };
    let length = u32::from_be_bytes([a, b, c, d]) as usize;
    let body_length = length.checked_sub(LENGTH_SIZE).ok_or_else(malformed)?;
    if buffer.len() <= length {
        return Ok(None);
    }
    buffer.advance(1 + LENGTH_SIZE);
    let body = buffer.split_to(body_length);
    Ok(Some(Message { tag, body }))
}

/// The same for the startup message, which has no tag.
pub(super) fn split_startup(buffer: &mut BytesMut) -> Option<BytesMut> {
    let length = u32::from_be_bytes(*buffer.first_chunk()?) as usize;
    (length <= buffer.len()).then(|| buffer.split_to(length))
}

/// Writes a message whose body is `parts`, one after another.
pub(super) fn write(out: &mut BytesMut, tag: u8, parts: &[&[u8]]) -> io::Result<()> {
    let length = LENGTH_SIZE + parts.iter().map(|part| part.len()).sum::<usize>();
    out.put_u8(tag);
    out.put_i32(length.try_into().map_err(|_| malformed())?);
    parts.iter().for_each(|part| out.put_slice(part));
    Ok(())
}

/// Splits a string from the zero byte that ends it, and from what follows.
pub(super) fn split_string(body: &[u8]) -> io::Result<(&[u8], &[u8])> {
    let end = body.iter().position(|&byte| byte == 0);
    end.map(|end| (&body[..end], &body[end + 1..]))
        .ok_or_else(malformed)
}

#[derive(PartialEq, Eq)]
pub(super) struct Column {
    name: Vec<u8>,
    pub type_oid: u32,
}

/// Reads the body of a RowDescription. An empty one, as NoData has, gives no columns.
pub(super) fn columns(body: &[u8]) -> io::Result<Vec<Column>> {
    let mut fields = body.get(2..).unwrap_or_default();
    let mut columns = Vec::new();
    while !fields.is_empty() {
        let (name, rest) = split_string(fields)?;
        // The table (4 bytes), column (2), type (4), its size (2) and modifier (4), the format (2).
        let (details, rest) = rest.split_first_chunk::<18>().ok_or_else(malformed)?;
        columns.push(Column {
            name: name.to_vec(),
            type_oid: (&details[6..]).get_u32(),
        });
        fields = rest;
    }
    Ok(columns)
}

fn malformed() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "malformed PostgreSQL message")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_taken_only_when_its_last_byte_is_there() {
        let mut whole = BytesMut::new();
        write(&mut whole, b'Q', &[b"select", b" 1\0"]).unwrap();
        let mut buffer = BytesMut::new();
        for &byte in &whole[..] {
            assert!(split_message(&mut buffer).unwrap().is_none());
            buffer.put_u8(byte);
        }
        let message = split_message(&mut buffer).unwrap().unwrap();
        assert_eq!((message.tag, &message.body[..]), (b'Q', &b"select 1\0"[..]));
        assert!(buffer.is_empty());
    }

    #[test]
    fn malformed_messages_are_errors() {
        assert!(split_message(&mut BytesMut::from(&b"Z\0\0\0\x03"[..])).is_err());
        assert!(columns(b"\0\x01name").is_err());
        assert!(columns(b"\0\x01name\0short").is_err());
    }
}
