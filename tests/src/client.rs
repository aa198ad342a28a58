//! A plain blocking client that knows nothing of clusters and hides nothing of the wire.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use slotwise_common::buffer::ByteQueue;
use slotwise_common::resp::{Args, ReplyScanner, RequestLimits, RequestScanner, Scanned, encode};

use crate::{PATIENCE, Value};

pub struct Client {
    pub socket: TcpStream,
    tls: Option<Box<rustls::ClientConnection>>,
    input: ByteQueue,
}

impl Client {
    pub fn connect(port: u16) -> Self {
        Self::over(TcpStream::connect(("127.0.0.1", port)).unwrap())
    }

    /// Either end of a connection: a test that plays a server receives requests as arrays.
    pub fn over(socket: TcpStream) -> Self {
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        Self { socket, tls: None, input: ByteQueue::default() }
    }

    pub fn secured(mut self, config: &std::sync::Arc<rustls::ClientConfig>) -> Self {
        self.tls = Some(Box::new(
            rustls::ClientConnection::new(config.clone(), "localhost".try_into().unwrap()).unwrap(),
        ));
        self
    }

    /// Sends commands, one to a line and quoted as in redis-cli, in a single write.
    pub fn send(&mut self, commands: &str) {
        let mut frames = Vec::new();
        for line in commands.lines().map(|line| format!("{line}\n")) {
            match RequestScanner::default().scan(
                line.as_bytes(),
                RequestLimits::with_bulk_bytes(0),
                &mut Args::new(),
            ) {
                Ok(Scanned::Inline { frame, .. }) => frames.extend(frame),
                other => panic!("{line:?} is no command: {other:?}"),
            }
        }
        self.send_raw(&frames);
    }

    pub fn send_args<T: AsRef<[u8]>>(&mut self, args: &[T]) {
        let mut frame = Vec::new();
        encode::request(&mut frame, args);
        self.send_raw(&frame);
    }

    pub fn send_raw(&mut self, bytes: &[u8]) {
        match &mut self.tls {
            Some(tls) => {
                let mut stream = rustls::Stream::new(&mut **tls, &mut self.socket);
                stream.write_all(bytes).and_then(|()| stream.flush()).unwrap()
            }
            None => self.socket.write_all(bytes).unwrap(),
        }
    }

    /// The next frame, or `None` if the connection has closed.
    #[track_caller]
    pub fn try_receive(&mut self) -> Option<Value> {
        let (mut scanner, mut chunk) = (ReplyScanner::default(), None);
        loop {
            if let Some(len) = scanner.scan(self.input.pending()).unwrap() {
                let value = Value::parse(&self.input.pending()[..len]);
                self.input.consume(len);
                return Some(value);
            }
            let chunk = chunk.get_or_insert_with(|| vec![0; 16 * 1024]);
            let read = match &mut self.tls {
                Some(tls) => rustls::Stream::new(&mut **tls, &mut self.socket).read(chunk),
                None => self.socket.read(chunk),
            };
            match read {
                Ok(0) => return None,
                Ok(len) => self.input.tail().extend_from_slice(&chunk[..len]),
                Err(error) if matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::InvalidData) => {
                    return None;
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => panic!("no reply: {error}"),
            }
        }
    }

    #[track_caller]
    pub fn receive(&mut self) -> Value {
        self.try_receive().expect("the connection closed")
    }

    /// The next `count` replies, as an array.
    #[track_caller]
    pub fn receive_many(&mut self, count: usize) -> Value {
        Value::Aggregate(b'*', (0..count).map(|_| self.receive()).collect())
    }

    #[track_caller]
    pub fn call(&mut self, command: &str) -> Value {
        self.send(command);
        self.receive()
    }

    #[track_caller]
    pub fn call_args<T: AsRef<[u8]>>(&mut self, args: &[T]) -> Value {
        self.send_args(args);
        self.receive()
    }

    /// For a request that is too long for a line.
    #[track_caller]
    pub fn call_words(&mut self, words: &str) -> Value {
        self.call_args(&words.split(' ').collect::<Vec<_>>())
    }

    /// Sends commands, one to a line, and gives their replies as an array.
    #[track_caller]
    pub fn pipeline(&mut self, commands: &str) -> Value {
        self.send(commands);
        self.receive_many(commands.lines().count())
    }

    #[track_caller]
    pub fn ok(&mut self, command: &str) {
        assert_eq!(self.call(command), "OK", "{command}");
    }

    /// One field of a reply in INFO's format; empty if it is absent.
    #[track_caller]
    pub fn field(&mut self, command: &str, name: &str) -> String {
        let text = self.call(command).to_string();
        slotwise_common::info::fields(&text)
            .find(|(field, _)| *field == name)
            .unwrap_or_default()
            .1
            .to_owned()
    }
}
