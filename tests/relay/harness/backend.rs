//! A provider's HTTP server that a test scripts.

use std::io::{BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use parking_lot::{Condvar, Mutex};
use serde_json::Value;

use super::{Message, wait_until};

pub struct Backend {
    address: SocketAddr,
    shared: Arc<Shared>,
}

type Script = Arc<dyn Fn(&Message) -> Answer + Send + Sync>;

struct Shared {
    script: Mutex<Script>,
    received: Mutex<Vec<Message>>,
    is_held: Mutex<bool>,
    released: Condvar,
    is_stopped: AtomicBool,
}

pub enum Answer {
    /// Sends these bytes, and keeps the connection open.
    Bytes(Vec<u8>),
    HangUp,
}

impl Answer {
    pub fn json(body: &Value) -> Self {
        Self::http(200, "", body.to_string())
    }

    /// A success reply with `fields`.
    pub fn data(mut fields: Value) -> Self {
        (fields["rsp_code"], fields["rsp_msg"]) = ("00000".into(), "성공".into());
        Self::json(&fields)
    }

    /// Each line of `headers` ends with CRLF.
    pub fn http(status: u16, headers: &str, body: impl AsRef<[u8]>) -> Self {
        let head = format!(
            "HTTP/1.1 {status} X\r\n{headers}content-length: {}\r\n\r\n",
            body.as_ref().len()
        );
        Self::Bytes([head.as_bytes(), body.as_ref()].concat())
    }
}

impl Backend {
    /// Each connection has its own thread, so a script may block.
    pub fn start(script: impl Fn(&Message) -> Answer + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let script: Script = Arc::new(script);
        let shared = Arc::new(Shared {
            script: script.into(),
            received: Mutex::default(),
            is_held: false.into(),
            released: Condvar::new(),
            is_stopped: false.into(),
        });
        let backend = Self { address: listener.local_addr().unwrap(), shared: Arc::clone(&shared) };
        thread::spawn(move || {
            for stream in listener
                .incoming()
                .flatten()
                .take_while(|_| !shared.is_stopped.load(Ordering::SeqCst))
            {
                let shared = Arc::clone(&shared);
                thread::spawn(move || shared.serve(&stream));
            }
        });
        backend
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Answers with `script` from now on, and clears the received requests.
    pub fn script(&self, script: impl Fn(&Message) -> Answer + Send + Sync + 'static) {
        *self.shared.script.lock() = Arc::new(script);
        self.shared.received.lock().clear();
    }

    pub fn received(&self) -> Vec<Message> {
        self.shared.received.lock().clone()
    }

    /// Returns the received requests, and clears them.
    pub fn take_received(&self) -> Vec<Message> {
        std::mem::take(&mut self.shared.received.lock())
    }

    #[track_caller]
    pub fn wait_for(&self, requests: usize) {
        wait_until("the provider is asked", || self.shared.received.lock().len() >= requests);
    }

    /// Accepts requests, but sends no reply until [`Self::release`]. Clears the received requests.
    pub fn hold(&self) {
        *self.shared.is_held.lock() = true;
        self.shared.received.lock().clear();
    }

    pub fn release(&self) {
        *self.shared.is_held.lock() = false;
        self.shared.released.notify_all();
    }
}

impl Shared {
    fn serve(&self, mut stream: &TcpStream) -> Option<()> {
        let mut reader = BufReader::new(stream);
        loop {
            let request = Message::read(&mut reader)
                .ok()
                .filter(|_| !self.is_stopped.load(Ordering::SeqCst))?;
            let script = Arc::clone(&self.script.lock());
            self.received.lock().push(request.clone());
            self.released.wait_while(&mut self.is_held.lock(), |is_held| *is_held);
            match script(&request) {
                Answer::Bytes(bytes) => stream.write_all(&bytes).ok()?,
                Answer::HangUp => return None,
            }
        }
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, Ordering::SeqCst);
        self.release();
        TcpStream::connect(self.address).ok();
    }
}
