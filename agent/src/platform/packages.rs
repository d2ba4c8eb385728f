//! How the tools that apps need are installed.

/// Programs, with their package on Debian and on Termux.
const PACKAGED: &[(&[&str], &str, &str)] = &[
    (&["node"], "nodejs", "nodejs"),
    (&["npm", "npx"], "npm", "nodejs npm"),
    (&["python3"], "python3 python3-venv", "python"),
    (&["python"], "python-is-python3", "python"),
    (&["pip", "pip3"], "python3-pip", "python-pip"),
    (&["cargo", "rustc"], "cargo", "rust"),
    (&["go"], "golang-go", "golang"),
    (&["make"], "make", "make"),
    (&["cc", "gcc", "g++"], "build-essential", "clang"),
    (&["git"], "git", "git"),
    (&["curl"], "curl", "curl"),
    (&["ruby", "bundle"], "ruby-full ruby-bundler", "ruby"),
    (&["php"], "php-cli", "php"),
    (&["java"], "default-jre-headless", "openjdk-21"),
    (&["hugo"], "hugo", "hugo"),
    (&["restic"], "restic", "restic"),
    (&["rsync"], "rsync", "rsync"),
    (&["nginx"], "nginx", "nginx"),
    (&["caddy"], "caddy", "caddy"),
];

const FROM_NPM: [&str; 3] = ["pnpm", "yarn", "bun"];
const FROM_PYPI: [&str; 4] = ["uv", "poetry", "pdm", "pipenv"];

/// The command that installs a program, if it is one that we know.
pub fn install_line(program: &str) -> Option<String> {
    let termux = super::environment::termux_prefix().is_some();
    if program == "cloudflared" {
        return Some(
            if termux {
                "pkg install cloudflared"
            } else {
                "sudo dpkg -i cloudflared.deb # from Cloudflare's downloads"
            }
            .to_owned(),
        );
    }
    if FROM_NPM.contains(&program) {
        return Some(format!(
            "{} && {}npm install -g {program}",
            install_line("npm")?,
            if termux { "" } else { "sudo " }
        ));
    }
    if FROM_PYPI.contains(&program) {
        return Some(match program {
            "uv" if termux => "pkg install uv".to_owned(),
            _ if termux => format!("pkg install python-pip && pip install {program}"),
            // By default pipx installs into a home folder, which is not in a service's PATH.
            _ => format!(
                "sudo apt install pipx && sudo PIPX_HOME=/opt/pipx PIPX_BIN_DIR=/usr/local/bin pipx install {program}"
            ),
        });
    }
    let (_, on_debian, on_termux) = PACKAGED.iter().find(|(programs, ..)| programs.contains(&program))?;
    Some(if termux { format!("pkg install {on_termux}") } else { format!("sudo apt install {on_debian}") })
}

/// In this process's `PATH`, or where servers are.
pub fn find_program(name: &str) -> Option<std::path::PathBuf> {
    let path = super::server_environment().remove(std::ffi::OsStr::new("PATH"))?;
    std::env::split_paths(&path).map(|folder| folder.join(name)).find(|program| program.is_file())
}
