//! The control socket's file: where it is, and claiming it without taking over a live one.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::Mode;
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

const SYSTEM_FOLDER: &str = "/run/guideway";

pub struct ControlSocket {
    pub socket: OwnedFd,
    pub path: PathBuf,
}

/// Where the socket is if nothing says otherwise.
pub fn default_path() -> Result<PathBuf> {
    let user = rustix::process::geteuid();
    let variable =
        |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let folder =
        if user.is_root() || variable("RUNTIME_DIRECTORY").is_some_and(|f| f == *SYSTEM_FOLDER) {
            PathBuf::from(SYSTEM_FOLDER)
        } else if let Some(runtime) = variable("XDG_RUNTIME_DIR") {
            runtime.join("guideway")
        } else {
            let folder = std::env::temp_dir().join(format!("guideway-{}", user.as_raw()));
            // Anyone can make a folder of this name, and would then receive our commands.
            _ = DirBuilder::new().mode(0o700).create(&folder);
            let is_ours =
                |found: fs::Metadata| found.uid() == user.as_raw() && found.mode() & 0o077 == 0;
            ensure!(
                fs::symlink_metadata(&folder).is_ok_and(is_ours),
                "{} is not a private folder of this user; use --socket",
                folder.display()
            );
            folder
        };
    Ok(folder.join("control.sock"))
}

impl ControlSocket {
    pub fn claim(path: &Path) -> Result<Self> {
        let socket =
            bind(path).with_context(|| format!("the control socket {}", path.display()))?;
        Ok(Self { socket, path: path.to_owned() })
    }

    pub fn remove(self) {
        _ = fs::remove_file(&self.path);
    }
}

fn bind(path: &Path) -> Result<OwnedFd> {
    let address =
        SocketAddrUnix::new(path).context("the path is longer than the limit of 107 bytes")?;
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)
        .context("cannot make its folder")?;
    // Keeps two instances that start together from each finding the other's socket stale.
    let _lock = File::open(folder).ok().filter(lock_soon);
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        found if !found.as_ref().is_ok_and(|file| file.file_type().is_socket()) => {
            found?;
            bail!("a file that is not a socket is in the way");
        }
        _ => match net::connect(open()?, &address) {
            Err(Errno::CONNREFUSED) => {
                fs::remove_file(path).context("cannot remove the stale socket")?
            }
            Ok(()) | Err(Errno::AGAIN) => {
                bail!("another instance is using it; set `admin.socket` or --socket")
            }
            Err(error) => return Err(io::Error::from(error).into()),
        },
    }
    let socket = open()?;
    // The file gets the socket's mode, so there is no moment at which others could connect.
    rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
    net::bind(&socket, &address)?;
    net::listen(&socket, 128)?;
    Ok(socket)
}

/// Anyone who can read the folder can hold its lock, so the wait is bounded.
fn lock_soon(folder: &File) -> bool {
    (0..100).any(|_| {
        folder
            .try_lock()
            .inspect_err(|_| std::thread::sleep(std::time::Duration::from_millis(5)))
            .is_ok()
    })
}

fn open() -> Result<OwnedFd, Errno> {
    net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC | SocketFlags::NONBLOCK,
        None,
    )
}
