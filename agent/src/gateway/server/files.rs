//! Serves a release's files.

mod screen;

use std::cell::OnceCell;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use hyper::header::{self, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Response, StatusCode};

use self::screen::{Screen, Verdict};
use super::body::{Body, plain, unavailable};
use super::caching;
use super::compress::note_variation;
use super::headers::{accepts, tokens};
use super::range::{self, Selection};
use crate::model::Files;

const INDEX: &str = "index.html";

pub struct Folder {
    release: PathBuf,
    /// With no link in it, once it has been found.
    root: OnceCell<PathBuf>,
    screen: Screen,
    pub files: Files,
}

struct Found {
    file: File,
    size: u64,
    inode: u64,
    /// As it was asked for, which decides its type.
    name: PathBuf,
    /// It is the compressed copy of that.
    encoding: Option<&'static str>,
}

enum Entry {
    File(Found),
    Folder,
    Absent,
    /// It is there, and the gateway is short of descriptors or memory.
    OutOfReach,
}

impl Folder {
    pub fn new(release: PathBuf, files: Files) -> Self {
        Self { release, root: OnceCell::new(), screen: Screen::new(files.kind), files }
    }

    /// `path` is normal, and from below the route's own. `None`: the release is gone from the disk.
    pub fn answer(&self, request: &Parts, path: &str, precompressed: bool) -> Option<Response<Body>> {
        if request.method != Method::GET && request.method != Method::HEAD {
            let mut response = plain(StatusCode::METHOD_NOT_ALLOWED, "these are static files");
            set(&mut response, header::ALLOW, "GET, HEAD");
            return Some(response);
        }
        let root = self.root()?;
        let relative = Path::new(path.trim_matches('/'));
        let found = match self.open(root, relative) {
            Entry::File(found) if !path.ends_with('/') => Some(found),
            Entry::OutOfReach => return Some(unavailable("the gateway is overloaded")),
            Entry::Folder => match self.open(root, &relative.join(INDEX)) {
                // The page's relative links need the slash.
                Entry::File(_) if !path.ends_with('/') => return Some(add_slash(request)),
                Entry::OutOfReach => return Some(unavailable("the gateway is overloaded")),
                index => index.file().or_else(|| self.open(root, &relative.with_added_extension("html")).file()),
            },
            _ => self.open(root, &relative.with_added_extension("html")).file(),
        };
        let fallback = || self.open(root, Path::new(INDEX)).file();
        if let Some(found) = found.or_else(|| (self.files.spa && is_navigation(request, relative)).then(fallback)?) {
            return Some(
                self.send(request, if precompressed { self.smallest_copy(root, found, request) } else { found }),
            );
        }
        Some(match self.files.not_found.as_ref().and_then(|page| self.open(root, Path::new(page)).file()) {
            Some(page) => page.into_response(StatusCode::NOT_FOUND, None),
            None => plain(StatusCode::NOT_FOUND, "no such file"),
        })
    }

    fn root(&self) -> Option<&Path> {
        if let Some(root) = self.root.get() {
            return root.is_dir().then_some(root);
        }
        let release = self.release.canonicalize().ok()?;
        let root = release.join(&self.files.dir).canonicalize().ok().filter(|root| root.starts_with(&release))?;
        Some(self.root.get_or_init(|| root))
    }

    /// Makes a page the body of an answer, if it is there.
    pub fn dress(&self, response: &mut Response<Body>, page: &str) {
        if let Some(page) = self.root().and_then(|root| self.open(root, Path::new(page)).file()) {
            let (head, body) = page.into_response(response.status(), None).into_parts();
            response.headers_mut().extend(head.headers);
            *response.body_mut() = body;
        }
    }

    /// Both the name asked for and the file that it leads to must be inside the root, and neither hidden nor withheld.
    fn open(&self, root: &Path, relative: &Path) -> Entry {
        // Resolving a path costs a system call for each of its folders, and only one with a link needs it.
        let is_plain = |part: &Path| part.file_name().is_some() && !root.join(part).is_symlink();
        let is_direct = relative.is_relative()
            && relative.ancestors().take_while(|part| !part.as_os_str().is_empty()).all(is_plain);
        let real = if is_direct { Some(root.join(relative)) } else { root.join(relative).canonicalize().ok() };
        let Some(real) = real else { return Entry::Absent };
        let Ok(inner) = real.strip_prefix(root) else { return Entry::Absent };
        if is_hidden(relative) || is_hidden(inner) {
            return Entry::Absent;
        }
        let Ok(metadata) = real.metadata() else { return Entry::Absent };
        if metadata.is_dir() {
            return Entry::Folder;
        }
        // Opening a named pipe would block the gateway.
        if !metadata.is_file() {
            return Entry::Absent;
        }
        for name in [relative, inner] {
            match self.screen.judge(root, name, &metadata) {
                Verdict::Public => {}
                Verdict::Withheld => return Entry::Absent,
                Verdict::Unknown => return Entry::OutOfReach,
            }
        }
        match File::open(&real) {
            Ok(file) => Entry::File(Found {
                file,
                size: metadata.len(),
                inode: metadata.ino(),
                name: relative.to_owned(),
                encoding: None,
            }),
            Err(error) if is_shortage(&error) => Entry::OutOfReach,
            Err(_) => Entry::Absent,
        }
    }

    /// The file, or a compressed copy beside it that the client takes.
    fn smallest_copy(&self, root: &Path, found: Found, request: &Parts) -> Found {
        for (encoding, ending) in [("br", "br"), ("zstd", "zst"), ("gzip", "gz")] {
            if accepts(&request.headers, encoding)
                && let Entry::File(copy) = self.open(root, &found.name.with_added_extension(ending))
            {
                return Found { name: found.name, encoding: Some(encoding), ..copy };
            }
        }
        found
    }

    fn send(&self, request: &Parts, found: Found) -> Response<Body> {
        let (size, lifetime) = (found.size, caching::lifetime(&found.name));
        let etag = format!("\"{:.8}-{size:x}-{:x}\"", self.files.release, found.inode);
        let text = |name| request.headers.get(name).and_then(|value: &HeaderValue| value.to_str().ok());
        // There is no Last-Modified: after a rollback the right file is the older one.
        let unchanged = tokens(&request.headers, header::IF_NONE_MATCH)
            .any(|tag| tag == "*" || tag.trim_start_matches("W/") == etag);
        let range = text(header::RANGE).filter(|_| text(header::IF_RANGE).is_none_or(|tag| tag == etag));
        let mut response = match range.map_or(Selection::Whole, |range| range::select(range, size)) {
            _ if unchanged => {
                let mut response = Response::new(Body::EMPTY);
                *response.status_mut() = StatusCode::NOT_MODIFIED;
                response
            }
            Selection::Whole => found.into_response(StatusCode::OK, None),
            Selection::Part(part) => {
                let mut response = found.into_response(StatusCode::PARTIAL_CONTENT, Some(part.clone()));
                set(&mut response, header::CONTENT_RANGE, &format!("bytes {}-{}/{size}", part.start, part.end - 1));
                response
            }
            Selection::Unsatisfiable => {
                let mut response = plain(StatusCode::RANGE_NOT_SATISFIABLE, "the range lies beyond the file");
                set(&mut response, header::CONTENT_RANGE, &format!("bytes */{size}"));
                return response;
            }
        };
        set(&mut response, header::ETAG, &etag);
        set(&mut response, header::ACCEPT_RANGES, "bytes");
        set(&mut response, header::CACHE_CONTROL, lifetime);
        response
    }
}

impl Entry {
    fn file(self) -> Option<Found> {
        if let Self::File(found) = self { Some(found) } else { None }
    }
}

impl Found {
    fn into_response(self, status: StatusCode, part: Option<std::ops::Range<u64>>) -> Response<Body> {
        let part = part.unwrap_or(0..self.size);
        let length = part.end - part.start;
        let mut response = Response::new(Body::File(self.file, part));
        *response.status_mut() = status;
        let kind = mime_guess::from_path(&self.name).first_raw().unwrap_or("application/octet-stream");
        let charset = if kind.starts_with("text/") { "; charset=utf-8" } else { "" };
        set(&mut response, header::CONTENT_TYPE, &format!("{kind}{charset}"));
        set(&mut response, header::X_CONTENT_TYPE_OPTIONS, "nosniff");
        response.headers_mut().insert(header::CONTENT_LENGTH, length.into());
        if let Some(encoding) = self.encoding {
            set(&mut response, header::CONTENT_ENCODING, encoding);
            note_variation(response.headers_mut());
        }
        response
    }
}

fn is_shortage(error: &std::io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM))
}

fn is_hidden(relative: &Path) -> bool {
    let public = relative.strip_prefix(".well-known").unwrap_or(relative);
    public.iter().any(|name| name.as_encoded_bytes().starts_with(b"."))
}

/// A missing script or image must be a 404, or the browser would run the page as one.
fn is_navigation(request: &Parts, relative: &Path) -> bool {
    let wants_page = || tokens(&request.headers, header::ACCEPT).any(|kind| kind.starts_with("text/html"));
    !is_hidden(relative) && (relative.extension().is_none() || wants_page())
}

fn add_slash(request: &Parts) -> Response<Body> {
    // With a second slash at the front, it would lead to another host.
    let path = request.uri.path().trim_start_matches(['/', '\\']);
    let query = request.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
    let mut response = plain(StatusCode::PERMANENT_REDIRECT, "this is a folder");
    set(&mut response, header::LOCATION, &format!("/{path}/{query}"));
    response
}

fn set(response: &mut Response<Body>, name: HeaderName, value: &str) {
    super::headers::set(response.headers_mut(), name, value);
}
