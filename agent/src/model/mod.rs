//! The plain data that the planner, the store and the executors share. Nothing here has effects.

mod certificate;
mod data;
mod digest;
mod files;
mod fleet;
mod front;
mod job;
mod moment;
mod probe;
mod readings;
mod reason;
mod record;
mod requests;
mod table;
mod tag;
mod target;
pub mod withholding;

pub use certificate::{Advice, Certificate, EARLIEST_TIME, Held, Issuer, Setback, Stamp, is_plainly_wrong};
pub use data::{
    DataFolder, DataId, DataRequest, ExtraLinks, Links, MoveFailure, is_covered, outermost, shared_paths, side_files,
    without_side_suffix,
};
pub use digest::{digest, is_digest};
pub use files::Files;
pub use fleet::{AppReport, NodeReport, Reports};
pub use front::{EdgeSite, EdgeTls, EdgeWish, TunnelWish, loopback_for};
pub use job::{Cause, Due, End, EnvFileStep, JobRecord, Run, Work, backup_key, backup_of, is_job_key, job_key, job_of};
pub use moment::{Moment, doubling, human_duration, human_size};
pub use probe::{HttpProbe, Probe, ProbeCheck};
pub use readings::{Battery, Readings};
pub use reason::{Condition, Event, Reason, State, Tally};
pub use record::{Attempt, Crashes, Deployment, Failure, Instance, Phase, Pin, Probation, Record};
pub use requests::{LATENCIES, Requests};
pub use table::{Backend, DASHBOARD, Door, PROOF_HEADER, Site, Table, Upstream, quick_tunnel_host};
// The part of a spec that the gateway knows.
pub use reconciler_spec::{Network, RateKey, RateLimit, Rules};
pub use tag::{ProcessId, Role, Tag};
pub use target::{Origin, Recipe, ReleaseId, Slot, Target};
