//! The stream between the driver and a pooler.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_postgres::tls::{ChannelBinding, TlsStream};

use super::message::{split_message, split_startup};
use super::rewrite::Rewriter;

const CANCEL_REQUEST_CODE: u32 = 80_877_102;

/// Passes whole messages through a [`Rewriter`], in both directions.
pub(super) struct Unnamed<S> {
    inner: S,
    rewriter: Rewriter,
    /// Whether the startup message has passed. It alone has no tag.
    has_started: bool,
    /// Whether that was a cancel request, after which the other side must be the one to hang up.
    is_cancel: bool,
    from_driver: BytesMut,
    from_server: BytesMut,
}

impl<S> Unnamed<S> {
    pub(super) fn new(inner: S) -> Self {
        Self {
            inner,
            rewriter: Rewriter::default(),
            has_started: false,
            is_cancel: false,
            from_driver: BytesMut::new(),
            from_server: BytesMut::new(),
        }
    }
}

impl<S: AsyncWrite + Unpin> Unnamed<S> {
    /// Sends what may be sent. The rest waits for a later flush: the driver does its I/O in one
    /// task, and flushes each time that it has read.
    fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.rewrite_requests(cx)?;
        let to_server = &mut self.rewriter.to_server;
        while !to_server.is_empty() {
            match ready!(Pin::new(&mut self.inner).poll_write(cx, to_server))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => to_server.advance(written),
            }
        }
        Poll::Ready(Ok(()))
    }

    fn rewrite_requests(&mut self, cx: &Context<'_>) -> io::Result<()> {
        if !self.has_started {
            let Some(startup) = split_startup(&mut self.from_driver) else {
                return Ok(());
            };
            self.rewriter.to_server.extend_from_slice(&startup);
            self.has_started = true;
            self.is_cancel = startup.get(4..8) == Some(&CANCEL_REQUEST_CODE.to_be_bytes());
        }
        let unread = self.rewriter.to_driver.len();
        while let Some(&tag) = self.from_driver.first()
            && self.rewriter.is_ready_for(tag)
            && let Some(message) = split_message(&mut self.from_driver)?
        {
            self.rewriter.request(&message)?;
        }
        if self.rewriter.to_driver.len() > unread {
            // The socket will not wake the task for an answer that was made here.
            cx.waker().wake_by_ref();
        }
        Ok(())
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Unnamed<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        ready!(this.poll_drain(cx))?;
        this.from_driver.extend_from_slice(buf);
        Poll::Ready(Ok(buf.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_drain(cx))?;
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_drain(cx))?;
        if self.is_cancel {
            // No answer comes, so the read ends with the connection, cleanly or not.
            let mut byte = [0];
            let read = Pin::new(&mut self.inner).poll_read(cx, &mut ReadBuf::new(&mut byte));
            return read.map(|_| Ok(()));
        }
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Unnamed<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        while this.rewriter.to_driver.is_empty() {
            // The caller's buffer serves as scratch space.
            let start = buf.filled().len();
            ready!(Pin::new(&mut this.inner).poll_read(cx, buf))?;
            if buf.filled().len() == start {
                return Poll::Ready(Ok(()));
            }
            this.from_server.extend_from_slice(&buf.filled()[start..]);
            buf.set_filled(start);
            while let Some(message) = split_message(&mut this.from_server)? {
                this.rewriter.response(&message)?;
            }
        }
        let length = this.rewriter.to_driver.len().min(buf.remaining());
        buf.put_slice(&this.rewriter.to_driver.split_to(length));
        Poll::Ready(Ok(()))
    }
}

impl<S: TlsStream + Unpin> TlsStream for Unnamed<S> {
    fn channel_binding(&self) -> ChannelBinding {
        self.inner.channel_binding()
    }
}
