//! GitOps for phones and small servers. `docs/architecture.md` has the map of these modules.

mod admin;
mod certs;
mod changes;
mod cli;
mod data;
mod detect;
mod edge;
mod files;
mod fleet;
#[cfg(test)]
mod fuzzing;
mod gateway;
mod git;
mod http_client;
mod jobs;
mod logs;
mod metrics;
mod model;
mod notify;
mod paths;
mod pem;
mod plan;
mod platform;
mod process;
mod reconcile;
mod release;
mod report;
mod secrets;
mod shell;
mod signing;
mod space;
mod store;
mod ticks;
mod wake;

fn main() -> std::process::ExitCode {
    cli::main()
}
