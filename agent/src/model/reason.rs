//! The words in which the agent explains itself. Their names are stable: scripts match on them.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Pending,
    Building,
    Starting,
    Running,
    Sleeping,
    Stopped,
    Suspended,
    Degraded,
    Failed,
}

impl State {
    /// Whether an app in this state has failed, or is unwell for a reason that lasts.
    pub fn is_failure(self, reason: Option<Reason>) -> bool {
        self == Self::Failed || reason.is_some_and(Reason::is_lasting)
    }

    pub const ALL: [Self; 9] = [
        Self::Pending,
        Self::Building,
        Self::Starting,
        Self::Running,
        Self::Sleeping,
        Self::Stopped,
        Self::Suspended,
        Self::Degraded,
        Self::Failed,
    ];
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// Why an app is in its state, or why an event happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reason {
    // On the way.
    Fetching,
    WaitingForBuildSlot,
    WaitingForDependency,
    WaitingForPort,
    WaitingForPower,
    WaitingForBackup,
    WaitingForWave,
    WaveFailed,
    Restoring,
    MovingData,
    Building,
    RunningHook,
    Starting,
    Draining,
    OrderingCertificate,
    Removing,
    ShuttingDown,
    // Held.
    StoppedByHand,
    SuspendedByHand,
    RolledBackByHand,
    ScaledToZero,
    Idle,
    // A deploy failed.
    SourceUnavailable,
    SignatureRefused,
    OlderCommitRefused,
    DetectionFailed,
    SecretUnreadable,
    EnvFileUnreadable,
    UserUnavailable,
    CheckoutFailed,
    ToolMissing,
    BuildFailed,
    BuildTimedOut,
    BuildOutOfMemory,
    HookFailed,
    HookInterrupted,
    DiskFull,
    DataMoveFailed,
    ProcessExited,
    HealthCheckFailed,
    ProbationFailed,
    PortTaken,
    DependencyStopped,
    ErrorPageMissing,
    EdgeRefused,
    Cancelled,
    // What runs is unwell.
    CrashLoop,
    MemoryLimitExceeded,
    ProcessFrozen,
    ReleaseMissing,
    CertificateFailed,
    RenewalFailed,
    // Of jobs.
    JobStarted,
    JobSucceeded,
    JobFailed,
    JobTimedOut,
    JobInterrupted,
    SubscriptionFailed,
    RestoreWaiting,
    NothingToBackUp,
    RepositoryMissing,
    // Of events, and of the node.
    DeployStarted,
    Deployed,
    Superseded,
    RolledBack,
    Removed,
    Adopted,
    DataInRelease,
    DataLeftBehind,
    DataMoved,
    DataRescued,
    Requested,
    RevisionApplied,
    RevisionRefused,
    FetchFailed,
    GitCacheRebuilt,
    GatewayRestarted,
    GatewayReplaced,
    Woken,
    Resumed,
    NetworkChanged,
    CertificateIssued,
    EdgeReloaded,
    EdgeRepaired,
    EdgeFailed,
    TunnelRestarted,
    StateDamaged,
}

impl Reason {
    pub fn is_long_wait(self) -> bool {
        matches!(self, Self::WaitingForPower | Self::WaitingForWave)
    }

    /// Whether waiting for an app that is unwell for this reason would be in vain.
    pub fn is_lasting(self) -> bool {
        matches!(self, Self::CrashLoop | Self::PortTaken | Self::DependencyStopped | Self::DiskFull)
            || matches!(self, Self::CheckoutFailed | Self::BuildFailed | Self::BuildTimedOut)
            || matches!(self, Self::ToolMissing | Self::BuildOutOfMemory | Self::CertificateFailed | Self::WaveFailed)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}"))
    }
}

/// Where an app stands. It is derived anew by every plan.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Condition {
    pub state: State,
    pub reason: Option<Reason>,
    pub message: String,
    /// The app is as it is asked to be, and nothing old is left.
    pub settled: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub reason: Reason,
    pub message: String,
    pub tally: Option<Tally>,
}

/// The counter that an event adds to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tally {
    /// By result.
    Deploy(&'static str),
    /// An instance was replaced, for this kind of drift.
    Restart(&'static str),
    /// By kind.
    Drift(&'static str),
    /// Of a certificate, by result.
    Order(&'static str),
    /// Of a job, by result.
    Run(&'static str),
    /// Of the edge.
    Reload,
}

impl Event {
    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self { reason, message: message.into(), tally: None }
    }

    pub fn counted(self, tally: Tally) -> Self {
        Self { tally: Some(tally), ..self }
    }
}
