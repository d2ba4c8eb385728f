//! Answers the planner's questions from the real node.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::Path;
use std::rc::Rc;

use tokio::net::TcpSocket;

use super::meter::Meter;
use crate::certs::{self, Certificates};
use crate::fleet::Fleet;
use crate::model::{Certificate, Issuer, Links, Moment, ProcessId, Readings, Record, Reports, Tag, Target};
use crate::paths::Paths;
use crate::plan::{READING_AGE, Supply};
use crate::secrets::{Mask, Vault};
use crate::{data, logs, platform};

pub struct NodeSupply<'a> {
    pub paths: &'a Paths,
    pub records: &'a BTreeMap<String, Record>,
    /// `None` reads each from the disk.
    pub certificates: Option<&'a Certificates>,
    pub own_mask: &'a Mask,
    /// `None` has no build wait.
    pub meter: Option<&'a Meter>,
    pub fleet: Option<&'a Fleet>,
    pub now: Moment,
    pub last_id: ProcessId,
}

impl Supply for NodeSupply<'_> {
    fn new_id(&mut self) -> ProcessId {
        self.last_id = self.last_id.next(self.now);
        self.last_id
    }

    fn random(&mut self, bound: usize) -> usize {
        fastrand::usize(..bound)
    }

    /// By binding it as a server would, since Android hides the kernel's list of sockets.
    fn is_port_free(&mut self, port: u16) -> bool {
        let bind = || {
            let socket = TcpSocket::new_v4()?;
            socket.set_reuseaddr(true)?;
            socket.bind((Ipv4Addr::LOCALHOST, port).into())
        };
        bind().is_ok()
    }

    fn run_result(&mut self, job: &str, number: u64) -> Option<(i32, jiff::Timestamp)> {
        crate::jobs::result(self.paths, job, number)
    }

    fn reports(&mut self) -> Result<Rc<Reports>, String> {
        self.fleet.map_or(Err("the agent reads their reports".to_owned()), Fleet::reports)
    }

    fn readings(&mut self) -> (Readings, bool) {
        self.meter.map_or((Readings::default(), true), |meter| meter.read(READING_AGE))
    }

    fn has_file(&mut self, target: &Target, path: &Path) -> bool {
        self.paths.release(&target.spec.name, &target.release).join(path).is_file()
    }

    fn links(&mut self, target: &Target) -> Links {
        data::links_of(self.paths, target)
    }

    fn has_shared_data(&mut self, app: &str, path: &str, except: &[String]) -> bool {
        data::has_files(&self.paths.shared(app), path, except)
    }

    fn holds_file_lock(&mut self, pid: u32) -> bool {
        platform::session_holds_lock(pid)
    }

    fn certificate(&mut self, host: &str, issuer: &Issuer) -> Certificate {
        self.certificates.map_or_else(|| certs::read(self.paths, host, issuer), |known| known.observe(host, issuer))
    }

    fn last_output(&mut self, tag: &Tag) -> String {
        let (vault, targets) =
            (Vault::read_only(self.paths.clone()), self.records.get(&tag.app).into_iter().flat_map(Record::targets));
        // A task's output was masked on its way to the log.
        let masks = targets.filter(|target| target.asks_for(tag)).filter_map(|target| vault.variables(target).ok());
        logs::last_output(self.paths, tag, |output| {
            masks.fold(self.own_mask.text(output), |output, (_, mask)| mask.text(&output))
        })
    }
}
