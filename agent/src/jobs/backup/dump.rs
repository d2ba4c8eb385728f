//! `backup.run` and `backup.load`, which fail if any command of a pipe does.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::time::Duration;

use reconciler_spec::Command;

use super::Failure;
use super::session::{Session, word};
use crate::platform;

/// In the shared folder while a backup runs, and after a restore with no `load`.
pub const DUMP: &str = "backup.dump";
/// As a shell reports a command that wrote to a closed pipe.
const BROKEN_PIPE: i32 = 128 + libc::SIGPIPE;
/// bash stands in for a `sh` without `pipefail`, such as Debian 12's dash, and is set to echo as dash does.
const SHELLS: [&[&str]; 2] = [&["sh", "-o", "pipefail"], &["bash", "--posix", "-O", "xpg_echo", "-o", "pipefail"]];

/// Writes the dump to this file.
pub fn dump(session: &Session, run: &Command, file: &Path) -> Result<(), Failure> {
    redirected(session, "backup.run", run, r#"exec "$@" >"$0""#, file)
}

/// Has the command read this file.
pub fn load(session: &Session, load: &Command, file: &Path) -> Result<(), Failure> {
    redirected(session, "backup.load", load, r#"exec "$@" <"$0""#, file)
}

/// The file is opened by a shell of the app's user, and so with that user's rights.
fn redirected(session: &Session, name: &str, command: &Command, script: &str, file: &Path) -> Result<(), Failure> {
    let mut words = vec![word(&platform::shell()), "-c".to_owned(), script.to_owned(), word(file)];
    words.extend(with_pipefail(session, command).unwrap_or_else(|| as_written(command)));
    session.run(name, words, session.workdir()).map_err(|mut failure| {
        if failure.code == BROKEN_PIPE {
            failure.message +=
                ", as a command of a pipe was cut off by the next; if that is meant, write `{ COMMAND || true; }`";
        }
        failure
    })
}

/// Whether a failure inside one of the command's pipes would go unnoticed on this node.
pub fn hides_failures(session: &Session, command: &Command) -> bool {
    with_pipefail(session, command).is_none()
}

fn as_written(command: &Command) -> Vec<String> {
    match command {
        Command::Shell(script) => vec!["sh".to_owned(), "-c".to_owned(), script.clone()],
        Command::Direct(words) => words.clone(),
    }
}

/// `None` where the command has a pipe, and no shell here has `pipefail`.
fn with_pipefail(session: &Session, command: &Command) -> Option<Vec<String>> {
    let words = as_written(command);
    let [program, option, script, ..] = &words[..] else { return Some(words) };
    let is_script = option.starts_with('-') && !option.starts_with("--") && option.ends_with('c');
    if !is_script || !script.replace("||", "").contains('|') {
        return Some(words);
    }
    let shell = match program.rsplit('/').next() {
        Some("sh" | "dash") => *SHELLS.iter().find(|shell| works(session, shell))?,
        Some("bash" | "zsh" | "ksh" | "mksh") => &[program, "-o", "pipefail"],
        _ => return Some(words),
    };
    Some(shell.iter().map(|&word| word.to_owned()).chain(words[1..].iter().cloned()).collect())
}

fn works(session: &Session, shell: &[&str]) -> bool {
    let words = shell.iter().chain(&["-c", ":"]).map(|&word| word.to_owned()).collect();
    session.capture(words, session.workdir(), Duration::MAX).is_ok_and(|answer| answer.code == Some(0))
}

#[derive(Debug, PartialEq, Eq)]
pub enum Content {
    Empty,
    /// What a compressor prints when its input is empty, as after a failure in a script that hides it.
    CompressedNothing,
    Data,
}

pub fn content_of(file: &Path) -> io::Result<Content> {
    const MAX_HEADER: u64 = 512;
    let mut start = Vec::new();
    File::open(file)?.take(MAX_HEADER).read_to_end(&mut start)?;
    Ok(if start.len() as u64 == MAX_HEADER { Content::Data } else { classify(&start) })
}

fn classify(dump: &[u8]) -> Content {
    const EMPTY_XZ: usize = 32;
    const EMPTY_BZIP2: usize = 14;
    let yields_nothing = |reader: &mut dyn Read| matches!(reader.read(&mut [0]), Ok(0));
    let is_compressed_nothing = match dump {
        [] => return Content::Empty,
        [0x1f, 0x8b, ..] => yields_nothing(&mut flate2::read::MultiGzDecoder::new(dump)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => zstd::Decoder::new(dump).is_ok_and(|mut reader| yields_nothing(&mut reader)),
        [0xfd, b'7', b'z', b'X', b'Z', ..] => dump.len() == EMPTY_XZ,
        [b'B', b'Z', b'h', ..] => dump.len() == EMPTY_BZIP2,
        _ => false,
    };
    if is_compressed_nothing { Content::CompressedNothing } else { Content::Data }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::{Content, classify};

    #[test]
    fn a_compressed_dump_is_judged_by_what_it_holds() {
        for (text, expected) in [("", Content::CompressedNothing), ("x", Content::Data)] {
            let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
            gzip.write_all(text.as_bytes()).unwrap();
            assert_eq!(classify(&gzip.finish().unwrap()), expected);
            assert_eq!(classify(&zstd::encode_all(text.as_bytes(), 0).unwrap()), expected);
        }
    }
}
