//! Eight keep-alive clients that POST and never retry.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use super::{Connection, Node, until_true};

/// How long the app takes over each client's requests. The slow ones span every swap.
const MILLIS: [u32; 8] = [2, 2, 5, 5, 10, 10, 120, 170];
const MOST_REQUESTS: u32 = 500_000;

#[derive(Default)]
pub struct Tally {
    pub answered: Vec<String>,
    pub versions: BTreeSet<String>,
    pub failures: Vec<String>,
}

pub struct Load {
    stop: Arc<AtomicBool>,
    tally: Arc<Mutex<Tally>>,
    clients: Vec<JoinHandle<()>>,
}

impl Load {
    pub fn on(node: &Node) -> Self {
        let address = node.http();
        Self::through(move || Connection::try_open(address, "web.localhost"))
    }

    pub fn through(connect: impl Fn() -> std::io::Result<Connection> + Clone + Send + 'static) -> Self {
        let (stop, tally) = (Arc::<AtomicBool>::default(), Arc::<Mutex<Tally>>::default());
        let client = |(client, millis)| {
            let (stop, tally, connect) = (stop.clone(), tally.clone(), connect.clone());
            thread::spawn(move || {
                let mut kept = None;
                for number in (0..MOST_REQUESTS).take_while(|_| !stop.load(Ordering::Relaxed)) {
                    let id = format!("{client}-{number}");
                    let result = kept.take().map_or_else(&connect, Ok).and_then(|mut connection| {
                        let response =
                            connection.request("POST", &format!("/work?id={id}&ms={millis}"), &[], b"payload")?;
                        kept = Some(connection).filter(|_| response.header("connection") != Some("close"));
                        Ok(response)
                    });
                    let mut tally = tally.lock().unwrap();
                    match result {
                        Ok(response) if response.status == 200 => {
                            tally.answered.push(id);
                            tally.versions.insert(response.text());
                        }
                        Ok(response) => tally.failures.push(format!("{id}: {}", response.text())),
                        Err(error) => tally.failures.push(format!("{id}: {error}")),
                    }
                }
            })
        };
        let clients = MILLIS.into_iter().enumerate().map(client).collect();
        let load = Self { stop, tally, clients };
        until_true("the load is on", || load.tally.lock().unwrap().answered.len() >= 20);
        load
    }

    pub fn until_answered_by(&self, version: &str) {
        until_true(&format!("{version} has answered"), || self.tally.lock().unwrap().versions.contains(version));
    }

    pub fn answered(&self) -> Vec<String> {
        self.tally.lock().unwrap().answered.clone()
    }

    pub fn has_failed(&self) -> bool {
        !self.tally.lock().unwrap().failures.is_empty()
    }

    pub fn finish(mut self) -> Tally {
        self.stop.store(true, Ordering::Relaxed);
        self.clients.drain(..).for_each(|client| client.join().unwrap());
        std::mem::take(&mut self.tally.lock().unwrap())
    }

    /// No request failed, and the app's log has each exactly once.
    #[track_caller]
    pub fn assert_lossless(self, node: &Node) -> Tally {
        let tally = self.finish();
        assert_eq!(tally.failures.first(), None, "{} requests failed", tally.failures.len());
        let mut balance: BTreeMap<_, i32> = tally.answered.iter().map(|id| (id.as_str(), -1)).collect();
        let logs = node.logs("web");
        logs.lines()
            .filter_map(|line| line.split_once("handled "))
            .for_each(|(_, id)| *balance.entry(id).or_default() += 1);
        balance.retain(|_, surplus| *surplus != 0);
        assert_eq!(balance.first_key_value(), None, "{} requests were not logged exactly once", balance.len());
        tally
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}
