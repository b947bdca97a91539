//! Serves `/metrics` from inside the primary.
//!
//! Its threads share nothing with the service cores but a read-only mapping, and nobody joins
//! them, so a scraper can delay neither a timer nor the primary's exit. Each connection gets one
//! answer within [`TIME_LIMIT`]. When there are too many, the oldest makes way.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use shmtimer::Location;
use shmtimer_linux::{Access, Mapping, Paths};

use super::encode::encode;
use crate::snapshot::Snapshot;

const MAX_CONNECTIONS: usize = 16;
const MAX_REQUEST: usize = 8192;
const MAX_HEADERS: usize = 64;
const TIME_LIMIT: Duration = Duration::from_secs(10);
const AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(100);
/// The lowest priority, so that a scrape gives way to a service core on the same CPU.
const NICENESS: i32 = 19;

/// A bound socket. Binding comes first, so that a bad address fails before a segment is made.
pub struct Server(TcpListener);

/// The mapping is kept, since each unmapping would interrupt the service cores' CPUs. The mutex
/// has snapshots taken one at a time.
type Source = Mutex<(Location, Mapping)>;

impl Server {
    pub fn address(text: &str) -> Result<SocketAddr, &'static str> {
        text.parse().map_err(|_| "give an IP address and a port, as in 127.0.0.1:9464 or [::]:9464")
    }

    pub fn bind(address: SocketAddr) -> anyhow::Result<Self> {
        TcpListener::bind(address).map(Self).map_err(|cause| {
            anyhow!("cannot listen on {address}: {cause}; give --metrics-listen another address")
        })
    }

    /// Serves the segment at `location` until the process exits.
    pub fn start(self, location: &Location) -> anyhow::Result<()> {
        let address = self.0.local_addr()?;
        let source = Mutex::new((
            location.clone(),
            Mapping::open(location, Access::ReadOnly).map_err(shmtimer::Error::from)?,
        ));
        let builder = thread::Builder::new().name("shmtimer-metrics".into());
        builder.spawn(move || self.accept(&Arc::new(source)))?;
        log::info!("serving metrics at http://{address}/metrics");
        Ok(())
    }

    fn accept(&self, source: &Arc<Source>) {
        // On Linux this is the thread's alone, and the threads that it starts inherit it.
        let _ = rustix::process::setpriority_process(None, NICENESS);
        let mut open = VecDeque::<Weak<TcpStream>>::new();
        for stream in self.0.incoming() {
            let Ok(stream) = stream.map(Arc::new) else {
                thread::sleep(AFTER_FAILED_ACCEPT);
                continue;
            };
            open.retain(|stream| stream.strong_count() > 0);
            if open.len() == MAX_CONNECTIONS {
                make_way(open.pop_front().unwrap_or_default());
            }
            open.push_back(Arc::downgrade(&stream));
            let source = source.clone();
            let _ = thread::Builder::new().spawn(move || {
                if let Err(error) = answer(&stream, &source) {
                    log::debug!("a scrape failed: {error}");
                }
            });
        }
    }
}

/// Ends a connection, and waits for its thread to notice, which bounds the number of threads.
fn make_way(oldest: Weak<TcpStream>) {
    if let Some(stream) = oldest.upgrade() {
        let _ = stream.shutdown(Shutdown::Both);
    }
    while oldest.strong_count() > 0 {
        thread::sleep(Duration::from_millis(1));
    }
}

fn answer(stream: &TcpStream, source: &Source) -> io::Result<()> {
    let mut connection = Connection { stream, deadline: Instant::now() + TIME_LIMIT };
    let request = read_request(&mut connection)?;
    let (status, body) = match request.as_ref().map(|(method, path)| (&**method, &**path)) {
        Some(("GET" | "HEAD", "/metrics")) => {
            let (location, mapping) = &*source.lock().unwrap_or_else(PoisonError::into_inner);
            let caught_up = mapping.catch_up(&location.segment_path());
            caught_up.map_err(|error| io::Error::other(shmtimer::Error::from(error)))?;
            ("200 OK", encode(&Snapshot::of(location, mapping)).map_err(io::Error::other)?)
        }
        Some((_, "/metrics")) => ("405 Method Not Allowed", "use GET\n".to_owned()),
        Some(_) => ("404 Not Found", "the metrics are at /metrics\n".to_owned()),
        None => ("400 Bad Request", format!("send HTTP/1, in up to {MAX_REQUEST} bytes\n")),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {}; charset=utf-8\r\nContent-Length: {}\r\n\
         Allow: GET, HEAD\r\nConnection: close\r\n\r\n",
        prometheus::TEXT_FORMAT,
        body.len()
    );
    let head_only = request.is_some_and(|(method, _)| method == "HEAD");
    connection.write_all((head + if head_only { "" } else { &body }).as_bytes())
}

/// The method and the path, or `None` if the request is malformed or too long.
fn read_request(connection: &mut Connection) -> io::Result<Option<(String, String)>> {
    let (mut buffer, mut len) = ([0; MAX_REQUEST], 0);
    while len < MAX_REQUEST {
        match connection.read(&mut buffer[len..]) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(more) => len += more,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&buffer[..len]) {
            Ok(httparse::Status::Partial) => {}
            Ok(httparse::Status::Complete(_)) => {
                let path = request.path.map(path_of);
                return Ok(request.method.map(str::to_owned).zip(path.map(str::to_owned)));
            }
            Err(_) => break,
        }
    }
    Ok(None)
}

/// The path in a request's target, which RFC 9112 allows to be a whole URL.
fn path_of(target: &str) -> &str {
    let target = target.split_once('?').map_or(target, |(before, _)| before);
    match target.split_once("://") {
        Some((scheme, rest)) if ["http", "https"].contains(&&*scheme.to_ascii_lowercase()) => {
            rest.find('/').map_or("/", |slash| &rest[slash..])
        }
        _ => target,
    }
}

/// A stream with one deadline for everything, so that a trickle cannot keep it open.
struct Connection<'a> {
    stream: &'a TcpStream,
    deadline: Instant,
}

impl Connection<'_> {
    fn time_left(&self) -> io::Result<Option<Duration>> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        if left.is_zero() { Err(ErrorKind::TimedOut.into()) } else { Ok(Some(left)) }
    }
}

impl Read for Connection<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.set_read_timeout(self.time_left()?)?;
        self.stream.read(buffer)
    }
}

impl Write for Connection<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.set_write_timeout(self.time_left()?)?;
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
