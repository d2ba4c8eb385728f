//! The examples at the end of each command's `--help`.

use clap::CommandFactory;

use super::args::Cli;

/// Each is shown under its first word.
const EXAMPLES: &str = "\
init https://example.com/me/blog.git --route blog.example.com
init --github-actions
import ecosystem.config.js
run --repo git@example.com:me/specs.git --http 0.0.0.0:8080
run --repo . --once
validate
plan --node staging
fleet --status-repo git@example.com:me/status.git
fleet --wait --timeout 30m
status --watch
status blog
sync --wait
wait --revision 1a2b3c4 --timeout 10m
logs blog -f
logs blog --build
releases blog
events blog -n 20
rollback blog 2 --wait
stop blog
start blog --wait
suspend blog
resume blog
restart blog --wait
retry blog
cancel blog
exec blog -- npm run migrate
secret set blog API_TOKEN
secret recipient
job run report --wait
job tree report
job trigger report --ntfy https://ntfy.example.com/topic --message now
backup run blog
backup restore blog 1a2b3c4d
data list
data move blog journal
data move blog:uploads blog:media
data remove blog@rescued-1
init --example postgres
cert root
eject nginx
purge blog
token --renew
hook install /srv/specs.git
service install --repo https://example.com/me/specs.git
doctor --security
completions bash";

pub fn command() -> clap::Command {
    Cli::command().mut_subcommands(|command| {
        let own = EXAMPLES.lines().filter(|line| line.split(' ').next() == Some(command.get_name()));
        let lines: String = own.map(|line| format!("\n  reconciler {line}")).collect();
        if lines.is_empty() { command } else { command.after_help(format!("Examples:{lines}")) }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_example_is_a_valid_command_line() {
        for line in EXAMPLES.lines() {
            command().try_get_matches_from(["reconciler"].into_iter().chain(line.split(' '))).expect(line);
        }
    }
}
