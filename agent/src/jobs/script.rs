//! A job's steps as one POSIX shell script. A run and `job export` use the same, so they cannot differ.

use reconciler_spec::{Command, Job, Step};

use crate::shell::shell_word;

/// A parent's values are read as data. No line of theirs is ever run.
const PRELUDE: &str = r#"job_files=$(mktemp -d) || exit
trap 'rm -rf "$job_files"' EXIT
trap 'exit 143' TERM
take_values() {
    while IFS= read -r job_line || [ -n "$job_line" ]; do
        case ${job_line%%=*} in '' | "$job_line" | [0-9]* | job_* | *[!A-Za-z0-9_]*) ;; *) export "${job_line?}" ;; esac
    done <"$job_files/$1.out"
}
"#;

fn command_line(command: &Command) -> String {
    match command {
        Command::Shell(script) => format!("sh -c {}", shell_word(script)),
        Command::Direct(words) => {
            format!("command -- {}", words.iter().map(|word| shell_word(word)).collect::<Vec<_>>().join(" "))
        }
    }
}

pub fn of_steps(steps: &[Step]) -> String {
    steps.iter().fold(PRELUDE.to_owned(), |script, step| script + &of_step(step, steps.len() > 1))
}

/// A step leaves `NAME.ran` when it has run, and `NAME.unmet` when its `if` has failed.
fn of_step(step: &Step, is_announced: bool) -> String {
    let (name, parents) = (&step.name, step.parents().map(String::as_str).collect::<Vec<_>>());
    let skip = |why: &str| format!("echo '== {name} is skipped: {why}' >&2; exit 0;");
    let mut lines = Vec::new();
    lines.extend(
        step.needs
            .iter()
            .map(|need| format!(r#"[ -e "$job_files/{need}.ran" ] || {{ {} }}"#, skip(&format!("{need} was")))),
    );
    lines.extend(step.else_of.iter().map(|other| {
        format!(r#"[ -e "$job_files/{other}.unmet" ] || {{ {} }}"#, skip(&format!("the if of {other} has not failed")))
    }));
    lines.extend(parents.iter().map(|parent| format!("take_values {parent}")));
    lines.push(format!(r#"export STEP={name} PARENTS='{}' OUTPUT="$job_files/{name}.out""#, parents.join(" ")));
    lines.push(r#": >"$OUTPUT""#.to_owned());
    lines.extend(step.condition.iter().map(|condition| {
        format!(r#"{} || {{ : >"$job_files/{name}.unmet"; {} }}"#, command_line(condition), skip("its if has failed"))
    }));
    lines.extend(is_announced.then(|| format!("echo '== {name}' >&2")));
    let run = format!("{} || exit", command_line(&step.run));
    match &step.items {
        None => lines.push(run),
        Some(items) => {
            let items: Vec<_> = items.iter().map(|item| shell_word(item)).collect();
            lines.extend([
                "export ITEM INDEX=0".to_owned(),
                format!("for ITEM in {}; do", items.join(" ")),
                format!("    {run}"),
                "    INDEX=$((INDEX + 1))".to_owned(),
                "done".to_owned(),
            ]);
        }
    }
    lines.push(format!(r#": >"$job_files/{name}.ran""#));
    format!("\n(\n    {}\n) || exit\n", lines.join("\n    "))
}

/// `plain` is the environment that git holds in the clear, and `secret` the names of the rest.
pub fn standalone<'a>(
    job: &Job,
    plain: impl Iterator<Item = (&'a String, &'a String)>,
    secret: impl Iterator<Item = &'a String>,
) -> String {
    let place =
        job.app.as_ref().map_or("the folder that it is to work in".to_owned(), |app| format!("a release of {app}"));
    let is_shell_name = |name: &str| !name.contains(['.', '-']);
    let mut script = format!(
        "#!/bin/sh\n# The job {}. Run it in {place}.\nexport RECONCILER_JOB={0} RECONCILER_SHARED=\"${{RECONCILER_SHARED:-$PWD}}\" RECONCILER_RUN=0 MESSAGE=\"${{MESSAGE-}}\"\n",
        job.name
    );
    script.extend(
        plain
            .filter(|(name, _)| is_shell_name(name))
            .map(|(name, value)| format!("export {name}={}\n", shell_word(value))),
    );
    script.extend(
        secret
            .filter(|name| is_shell_name(name))
            .map(|name| format!(": \"${{{name}:?is a secret, and must be in the environment}}\"\n")),
    );
    script + &of_steps(&job.steps)
}
