//! Starts cloudflared, and asks it whether it is connected.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use reconciler_spec::{Command, Tunnel};
use serde_json::{Value, json};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::server;
use crate::files;
use crate::http_client::HttpClient;
use crate::model::{ProcessId, Role, Tag, TunnelWish, quick_tunnel_host};
use crate::paths::Paths;
use crate::plan::Process;
use crate::process::{Launch, Original};
use crate::secrets::{Mask, Vault};
use crate::wake::{Task, Wake};

/// Less than the gateway's, which could otherwise close a connection just as a request is sent on it.
const KEEP_ALIVE: &str = "30s";

pub struct Tunnels {
    paths: Paths,
    wake: Wake,
    watched: BTreeMap<ProcessId, (Rc<Watch>, Task)>,
}

#[derive(Default)]
struct Watch {
    poked: Notify,
    /// Whether it is connected, and a quick tunnel's host.
    report: RefCell<Option<(bool, Option<String>)>>,
}

impl Tunnels {
    pub fn new(paths: Paths, wake: Wake) -> Self {
        Self { paths, wake, watched: BTreeMap::new() }
    }

    /// What a tunnel that is managed in Cloudflare's dashboard has to be given as its service.
    pub fn service(&self) -> String {
        // A longer path does not fit a socket's address, so it is given from cloudflared's folder.
        let socket = self.paths.tunnel_socket();
        let short = socket.strip_prefix(self.paths.run()).ok().filter(|_| socket.as_os_str().len() > 100);
        format!("unix:{}", short.unwrap_or(&socket).display())
    }

    /// The token goes into the mask.
    pub fn launch(
        &self,
        tag: &Tag,
        wish: &TunnelWish,
        proof: &str,
        vault: &Vault,
        mask: &mut Mask,
    ) -> anyhow::Result<Launch> {
        // Cloudflare would spread the original's requests over both.
        if matches!(wish.tunnel, Tunnel::Token(_) | Tunnel::Named { .. })
            && let Some(original) = Original::running(&self.paths)
            && original.processes.iter().any(|process| process.role == Role::Tunnel)
        {
            anyhow::bail!(
                "the tunnel is run from {}, of which this state folder is a copy; take that node down first",
                original.paths.root().display()
            );
        }
        let rules = wish.hosts.iter().map(|host| json!({"hostname": host, "service": self.service()}));
        // JSON is YAML. A quick tunnel gets a file too, or it would read the user's own.
        let mut config = json!({"ingress": rules.chain([json!({"service": "http_status:404"})]).collect::<Value>()});
        config["originRequest"] = json!({"keepAliveTimeout": KEEP_ALIVE});
        let (mut plain, mut secrets) = (BTreeMap::new(), BTreeMap::new());
        let verb = match (&wish.tunnel, wish.gateway) {
            (Tunnel::Token(token), _) => {
                secrets.insert("TUNNEL_TOKEN".to_owned(), token.clone());
                vec!["run".to_owned()]
            }
            (Tunnel::Named { id, credentials_file }, _) => {
                (config["tunnel"], config["credentials-file"]) = (json!(id), json!(credentials_file));
                vec!["run".to_owned()]
            }
            (_, gateway) => {
                config = json!({"proxy-keepalive-timeout": KEEP_ALIVE});
                plain.insert("TUNNEL_HTTP_HOST_HEADER".to_owned(), quick_tunnel_host(proof));
                gateway.iter().flat_map(|gateway| ["--url".to_owned(), format!("http://{gateway}")]).collect()
            }
        };
        let file = self.paths.process_config(tag.id);
        files::write_atomically(&file, format!("{config:#}").as_bytes(), 0o600)?;
        let metrics = format!("127.0.0.1:{}", tag.port.unwrap_or_default());
        let words =
            ["cloudflared", "tunnel", "--no-autoupdate", "--config", &file.to_string_lossy(), "--metrics", &metrics]
                .map(str::to_owned);
        let mut launch = server::command(&self.paths.run(), &Command::Direct(words.into_iter().chain(verb).collect()))?;
        launch.command.envs(vault.join(&plain, &secrets, mask)?);
        Ok(launch)
    }

    /// Watches the tunnels among these processes, and no others.
    pub fn follow(&mut self, processes: &BTreeMap<ProcessId, Process>) {
        self.watched.retain(|id, _| processes.get(id).is_some_and(Process::is_running));
        let tunnels = processes.values().filter(|process| process.tag.role == Role::Tunnel && process.is_running());
        for (id, port) in tunnels.filter_map(|process| Some((process.tag.id, process.tag.port?))) {
            self.watched.entry(id).or_insert_with(|| {
                let watch = Rc::<Watch>::default();
                (watch.clone(), Task::spawn(keep_asking(watch, port, self.wake.clone())))
            });
        }
    }

    pub fn survey(&self) {
        self.watched.values().for_each(|(watch, _)| watch.poked.notify_one());
    }

    pub fn connected(&self) -> BTreeMap<ProcessId, bool> {
        self.watched.iter().filter_map(|(id, (watch, _))| Some((*id, watch.report.borrow().as_ref()?.0))).collect()
    }

    pub fn quick_url(&self) -> Option<String> {
        self.watched
            .values()
            .rev()
            .find_map(|(watch, _)| Some(format!("https://{}", watch.report.borrow().as_ref()?.1.as_ref()?)))
    }
}

async fn keep_asking(watch: Rc<Watch>, port: u16, wake: Wake) {
    let (client, mut down_since) = (HttpClient::new(Duration::from_secs(5), None), Instant::now());
    let ask = async |path| {
        client
            .get(&format!("http://127.0.0.1:{port}/{path}"), None)
            .await
            .ok()
            .filter(|answer| answer.status().is_success())
    };
    loop {
        let connected = ask("ready").await.is_some();
        let quick = if connected {
            ask("quicktunnel").await.and_then(|answer| serde_json::from_slice::<Value>(answer.body()).ok())
        } else {
            None
        };
        let report = Some((
            connected,
            quick.and_then(|quick| quick["hostname"].as_str().filter(|host| !host.is_empty()).map(str::to_owned)),
        ));
        let earlier = watch.report.replace(report.clone());
        if earlier != report {
            down_since = Instant::now();
            wake.now();
        }
        // Once it is connected, or has long been down, the periodic survey is often enough.
        let pause = if connected { Duration::MAX } else { Duration::from_millis(20).max(down_since.elapsed() / 10) };
        let _ = timeout(pause, watch.poked.notified()).await;
    }
}
