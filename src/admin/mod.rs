//! The control socket: a Unix socket in the spool's folder, which only its owner can open.
//!
//! A client writes one line with a command, and reads one JSON value until the end.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, oneshot};

use crate::gateway::daemon::Event;
use crate::spool::disk::optional;

const SOCKET: &str = "control";
const STATUS: &str = "status\n";
const COMMAND_BYTES_MAX: u64 = 256;
const PATIENCE: Duration = Duration::from_secs(5);

/// A socket's path may have only 107 bytes, so it is reached through the open folder.
fn short_path(folder: &File) -> PathBuf {
    format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd()).into()
}

pub struct Server {
    listener: UnixListener,
    folder: File,
}

impl Server {
    /// The caller must hold the spool's lock.
    pub fn bind(spool_dir: &Path) -> io::Result<Self> {
        let folder = File::open(spool_dir)?;
        let path = short_path(&folder);
        optional(fs::remove_file(&path))?;
        let listener = UnixListener::bind(&path)?;
        fs::set_permissions(&path, Permissions::from_mode(0o600))?;
        Ok(Self { listener, folder })
    }

    pub async fn serve(self, events: mpsc::Sender<Event>) {
        loop {
            match self.listener.accept().await {
                Ok((stream, _)) => {
                    _ = tokio::time::timeout(PATIENCE / 2, answer(stream, &events)).await
                }
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(short_path(&self.folder));
    }
}

async fn answer(mut stream: UnixStream, events: &mpsc::Sender<Event>) -> Option<()> {
    let mut command = String::new();
    BufReader::new((&mut stream).take(COMMAND_BYTES_MAX)).read_line(&mut command).await.ok()?;
    if command != STATUS {
        return None;
    }
    let (asker, status) = oneshot::channel();
    events.send(Event::Status(asker)).await.ok()?;
    stream.write_all(&serde_json::to_vec(&status.await.ok()?).ok()?).await.ok()
}

/// The running gateway's status, or `None` if no gateway answers for this spool.
pub fn ask_status(spool_dir: &Path) -> io::Result<Option<serde_json::Value>> {
    let folder = File::open(spool_dir)?;
    let mut stream = match std::os::unix::net::UnixStream::connect(short_path(&folder)) {
        Err(error)
            if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) =>
        {
            return Ok(None);
        }
        connected => connected?,
    };
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(STATUS.as_bytes())?;
    let status = serde_json::from_reader(io::BufReader::new(stream));
    status
        .map(Some)
        .map_err(|cause| io::Error::other(format!("the gateway does not answer: {cause}")))
}
