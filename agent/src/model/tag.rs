//! What a supervised process is for. A tag is also a file name, so that a process can be
//! recognised without the database.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::Moment;

/// Given before the process is spawned. The upper bits are the moment of that decision, so ids
/// sort by age.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ProcessId(u64);

impl ProcessId {
    const SEQUENCE_BITS: u32 = 16;

    pub fn next(self, now: Moment) -> Self {
        Self((now.0 << Self::SEQUENCE_BITS).max(self.0 + 1))
    }

    pub fn started(self) -> Moment {
        Moment(self.0 >> Self::SEQUENCE_BITS)
    }
}

impl fmt::Display for ProcessId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for ProcessId {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        u64::from_str_radix(text, 16).map(Self).map_err(drop)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// An instance of `run`, numbered from 1.
    Web(u32),
    Worker(String),
    /// Prepares a release that has no build command.
    Checkout,
    Build,
    /// The hooks. Their fingerprint is their release.
    Before,
    After,
    /// One try of a run of a job or a backup.
    Job,
    /// Moves the app's data. No other process of the app runs meanwhile.
    MoveData,
    /// Links the shared data into a release that does not run yet.
    LinkData,
    Gateway,
    /// nginx or Caddy.
    Edge,
    /// Its port is that of its metrics.
    Tunnel,
}

impl Role {
    pub fn is_web(&self) -> bool {
        matches!(self, Self::Web(_))
    }

    pub fn is_instance(&self) -> bool {
        matches!(self, Self::Web(_) | Self::Worker(_))
    }

    /// It is meant to end, and runs in a wrapper that records how it did.
    pub fn is_finite(&self) -> bool {
        self.prepares_release() || self.is_hook() || self.is_data_task() || *self == Self::Job
    }

    pub fn is_data_task(&self) -> bool {
        matches!(self, Self::MoveData | Self::LinkData)
    }

    pub fn is_hook(&self) -> bool {
        matches!(self, Self::Before | Self::After)
    }

    pub fn prepares_release(&self) -> bool {
        matches!(self, Self::Checkout | Self::Build)
    }
}

/// The name that users see.
impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Web(1) => f.write_str("web"),
            Self::Web(number) => write!(f, "web.{number}"),
            Self::Worker(name) => f.write_str(name),
            Self::Checkout => f.write_str("checkout"),
            Self::Build => f.write_str("build"),
            Self::Before => f.write_str("before-hook"),
            Self::After => f.write_str("after-hook"),
            Self::Job => f.write_str("job"),
            Self::MoveData => f.write_str("move-data"),
            Self::LinkData => f.write_str("link-data"),
            Self::Gateway => f.write_str("gateway"),
            Self::Edge => f.write_str("edge"),
            Self::Tunnel => f.write_str("tunnel"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tag {
    pub id: ProcessId,
    /// Empty for the node's own processes.
    pub app: String,
    pub role: Role,
    /// Of what runs: an instance's identity, the release being prepared, the gateway's binary.
    pub fingerprint: String,
    pub port: Option<u16>,
}

impl fmt::Display for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}+", self.id, self.app)?;
        match &self.role {
            Role::Web(number) => write!(f, "web.{number}")?,
            Role::Worker(name) => write!(f, "worker.{name}")?,
            role => write!(f, "{role}")?,
        }
        write!(f, "+{}+{}", self.fingerprint, self.port.unwrap_or(0))
    }
}

impl FromStr for Tag {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let [id, app, role, fingerprint, port] = text.split('+').collect::<Vec<_>>()[..] else { return Err(()) };
        let role = match role.split_once('.').unwrap_or((role, "")) {
            ("web", number) => Role::Web(number.parse().map_err(drop)?),
            ("worker", name) => Role::Worker(name.to_owned()),
            ("checkout", _) => Role::Checkout,
            ("build", _) => Role::Build,
            ("before-hook", _) => Role::Before,
            ("after-hook", _) => Role::After,
            ("job", _) => Role::Job,
            ("move-data", _) => Role::MoveData,
            ("link-data", _) => Role::LinkData,
            ("gateway", _) => Role::Gateway,
            ("edge", _) => Role::Edge,
            ("tunnel", _) => Role::Tunnel,
            _ => return Err(()),
        };
        let port = Some(port.parse().map_err(drop)?).filter(|port| *port != 0);
        Ok(Self { id: id.parse()?, app: app.to_owned(), role, fingerprint: fingerprint.to_owned(), port })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_survives_being_a_file_name() {
        let id = ProcessId::default().next(Moment(1_800_000_000_000));
        for (role, port) in [(Role::Web(2), Some(80)), (Role::Worker("build".into()), None), (Role::Build, None)] {
            let tag = Tag { id, app: "a-b".into(), role, fingerprint: "f0".into(), port };
            assert_eq!(tag.to_string().parse(), Ok(tag));
        }
    }

    #[test]
    fn ids_of_one_moment_differ_and_keep_it() {
        let first = ProcessId::default().next(Moment(7));
        let second = first.next(Moment(7));
        assert!(first < second);
        assert_eq!(second.started(), Moment(7));
    }
}
