//! A server that computes the correct reply, and then misbehaves in the way that the test chooses.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread::{self, sleep};
use std::time::Duration;

use parking_lot::Mutex;

/// The timeout that a test configures for the relay's calls to a rogue server.
pub const TIMEOUT: Duration = Duration::from_millis(400);
/// More than the relay accepts from any party.
const FLOOD_BYTES: usize = 20 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conduct {
    Honest,
    /// Sends a few bytes at a time.
    Trickles,
    /// Sends the reply twice, back to back.
    Twice,
    /// Sends the reply, and then again just after the connection's next request.
    Repeats,
    /// Answers at about the time that the relay times out.
    Late,
    /// Answers only once the connection is closed or used again.
    Hangs,
    /// Sends bytes so slowly that the reply never completes.
    Drips,
    Resets,
    CutsShort,
    /// Sends the previous call's reply, which belongs to another caller.
    Foreign,
    /// Declares a body length above every limit.
    Huge,
    /// Sends an oversized body in chunks, without declaring its length.
    Endless,
    /// Overwrites half the body.
    Garbles,
}

/// How the end of a message is found.
#[derive(Clone, Copy)]
pub enum Framing {
    Http,
    /// A six-digit length prefix.
    Telegram,
    /// A four-byte length prefix.
    Ucpid,
}

pub struct Rogue {
    pub address: SocketAddr,
    server: Option<Arc<Server>>,
}

type Respond = Box<dyn Fn(&[u8]) -> (Vec<u8>, Conduct) + Send + Sync>;

struct Server {
    framing: Framing,
    respond: Respond,
    last_reply: Mutex<Vec<u8>>,
}

impl Conduct {
    /// With these conducts, the caller still gets the correct reply.
    pub const HARMLESS: [Self; 3] = [Self::Trickles, Self::Repeats, Self::Twice];
    /// With these conducts, the caller never gets the correct reply.
    pub const FATAL: [Self; 8] = [
        Self::Foreign,
        Self::Hangs,
        Self::Drips,
        Self::Resets,
        Self::CutsShort,
        Self::Huge,
        Self::Endless,
        Self::Garbles,
    ];

    pub fn all() -> impl Iterator<Item = Self> {
        [Self::Honest, Self::Late].into_iter().chain(Self::HARMLESS).chain(Self::FATAL)
    }
}

impl Framing {
    /// Reads one message, including its head.
    pub fn read(self, stream: &mut impl BufRead) -> Option<Vec<u8>> {
        let mut message = Vec::new();
        while self.head(&message).is_none() {
            let read = match self {
                Self::Http => stream.read_until(b'\n', &mut message),
                Self::Telegram | Self::Ucpid => stream.take(2).read_to_end(&mut message),
            };
            read.ok().filter(|bytes| *bytes > 0)?;
        }
        let length = match self {
            Self::Http => {
                let head = str::from_utf8(&message).ok()?;
                let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
                length.unwrap_or("0").parse().ok()?
            }
            Self::Telegram => str::from_utf8(&message).ok()?.parse().ok()?,
            Self::Ucpid => u32::from_be_bytes(*message.first_chunk()?).into(),
        };
        stream.take(length).read_to_end(&mut message).ok().map(|_| message)
    }

    /// The length of a message's head, if the head is complete.
    fn head(self, message: &[u8]) -> Option<usize> {
        match self {
            Self::Http => memchr::memmem::find(message, b"\r\n\r\n").map(|at| at + 4),
            Self::Telegram => (message.len() >= 6).then_some(6),
            Self::Ucpid => (message.len() >= 4).then_some(4),
        }
    }

    fn flood(self, mut stream: &TcpStream, conduct: Conduct) -> io::Result<()> {
        stream.write_all(match (self, conduct) {
            (Self::Http, Conduct::Huge) => b"HTTP/1.1 200 OK\r\ncontent-length: 9999999999\r\n\r\n",
            (Self::Http, _) => b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n",
            (Self::Telegram | Self::Ucpid, _) => b"999999",
        })?;
        let chunk = [b"4000\r\n", &[b' '; 0x4000][..], b"\r\n"].concat();
        (0..FLOOD_BYTES / chunk.len()).try_for_each(|_| stream.write_all(&chunk))
    }
}

impl Rogue {
    /// `respond` returns the correct reply to a request, and the conduct to apply.
    pub fn start(
        framing: Framing,
        respond: impl Fn(&[u8]) -> (Vec<u8>, Conduct) + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let server =
            Arc::new(Server { framing, respond: Box::new(respond), last_reply: Mutex::default() });
        let weak = Arc::downgrade(&server);
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let Some(server) = weak.upgrade() else { return };
                thread::spawn(move || server.serve(stream));
            }
        });
        Self { address, server: Some(server) }
    }

    pub fn url(&self) -> String {
        let is_http = self.server.as_ref().is_some_and(|it| matches!(it.framing, Framing::Http));
        format!("{}://{}", if is_http { "http" } else { "tcp" }, self.address)
    }
}

impl Server {
    fn serve(&self, socket: TcpStream) -> io::Result<()> {
        socket.set_nodelay(true)?;
        let (mut stream, mut reader, mut stale) = (&socket, BufReader::new(&socket), None);
        while let Some(request) = self.framing.read(&mut reader) {
            let (mut reply, conduct) = (self.respond)(&request);
            let foreign = std::mem::replace(&mut *self.last_reply.lock(), reply.clone());
            if let Some::<Vec<u8>>(stale) = stale.take() {
                stream.write_all(&stale)?;
                sleep(TIMEOUT / 20);
            }
            match conduct {
                Conduct::Honest => {}
                Conduct::Twice => reply = reply.repeat(2),
                Conduct::Repeats => stale = Some(reply.clone()),
                Conduct::Late => sleep(TIMEOUT.mul_f32(0.98)),
                Conduct::Hangs => _ = reader.fill_buf()?,
                Conduct::Foreign => reply = foreign,
                Conduct::Garbles => {
                    let middle = self.framing.head(&reply).unwrap().midpoint(reply.len());
                    reply[middle..].fill(0xff);
                }
                Conduct::Trickles | Conduct::Drips => {
                    let pause = TIMEOUT / if conduct == Conduct::Drips { 10 } else { 4000 };
                    for piece in reply.chunks(reply.len() / 40 + 1) {
                        stream.write_all(piece)?;
                        sleep(pause * 2);
                    }
                    continue;
                }
                Conduct::Huge | Conduct::Endless => return self.framing.flood(stream, conduct),
                Conduct::CutsShort => return stream.write_all(&reply[..reply.len() - 1]),
                Conduct::Resets => {
                    stream.write_all(&reply[..reply.len() / 2])?;
                    return tokio::net::TcpSocket::from_std_stream(socket).set_zero_linger();
                }
            }
            stream.write_all(&reply)?;
        }
        Ok(())
    }
}

impl Drop for Rogue {
    fn drop(&mut self) {
        self.server = None;
        TcpStream::connect(self.address).ok();
    }
}
