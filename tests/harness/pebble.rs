//! Let's Encrypt's test authority, with a DNS server in which every name is 127.0.0.1.

use std::fs::{self, File};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use super::{Connection, Stranger, free_port, loopback, self_signed, tool, until, until_true};

pub struct Pebble {
    /// Of what it issues, in PEM.
    pub root: String,
    /// For a Node's `acme`, without the braces.
    pub settings: String,
    /// Where TXT records are set.
    pub dns: u16,
    api: u16,
    /// The certificate of its own HTTPS.
    certificate: PathBuf,
    log: PathBuf,
    _processes: [Stranger; 2],
}

impl Pebble {
    /// It looks for HTTP-01 answers on `http`, and its certificates last for `seconds`.
    pub fn start(folder: &Path, http: u16, seconds: u32) -> Self {
        let [api, management, resolver, dns, unused] = [(); 5].map(|()| free_port());
        let (certificate, key) = self_signed(folder, "pebble", "localhost");
        let config = json!({"pebble": {
            "listenAddress": loopback(api), "managementListenAddress": loopback(management), "certificate": certificate, "privateKey": key,
            "httpPort": http, "tlsPort": unused, "certificateValidityPeriod": seconds,
        }});
        fs::write(folder.join("pebble.json"), config.to_string()).unwrap();
        let mut names = Command::new("pebble-challtestsrv");
        names.args(["-dns01", &loopback(resolver).to_string(), "-management", &loopback(dns).to_string()]);
        names.args(["-http01", "", "-https01", "", "-tlsalpn01", "", "-defaultIPv6", ""]).stdout(Stdio::null());
        let (mut pebble, log) = (Command::new("pebble"), folder.join("pebble.log"));
        pebble.args(["-dnsserver", &loopback(resolver).to_string(), "-config"]).arg(folder.join("pebble.json"));
        pebble
            .envs([("PEBBLE_VA_NOSLEEP", "1"), ("PEBBLE_WFE_NONCEREJECT", "0")])
            .stdout(File::create(&log).unwrap())
            .stderr(Stdio::null());
        let processes = [Stranger::start(&mut names), Stranger::start(&mut pebble)];

        until_true("both listen", || {
            [api, dns, resolver].iter().all(|port| TcpStream::connect(loopback(*port)).is_ok())
        });
        let own = fs::read_to_string(&certificate).unwrap();
        let root = until("it has a root", || Connection::open_tls(loopback(management), "localhost", &own).ok())
            .get("/roots/0", &[])
            .ok();
        let settings =
            format!("email: me@example.com, directory: 'https://localhost:{api}/dir', ca: {}", certificate.display());
        Self { root, settings, dns, api, certificate, log, _processes: processes }
    }

    pub fn directory(&self) -> Value {
        let url = format!("https://localhost:{}/dir", self.api);
        let text = tool(Path::new("/"), &["curl", "-sSf", "--cacert", self.certificate.to_str().unwrap(), &url]);
        serde_json::from_str(&text).unwrap()
    }

    /// Returns a Node that finds this authority through a directory at another URL.
    pub fn node_spec_with_directory(&self, url: &str) -> String {
        format!("kind: Node\nacme: {{directory: '{url}', ca: {}}}", self.certificate.display())
    }

    pub fn command_to_set_record(&self) -> String {
        format!(
            r#"curl -sf -d "{{\"host\": \"$ACME_NAME.\", \"value\": \"$ACME_VALUE\"}}" 127.0.0.1:{}/set-txt"#,
            self.dns
        )
    }

    pub fn orders(&self) -> usize {
        fs::read_to_string(&self.log).unwrap().matches("Added order").count()
    }
}
