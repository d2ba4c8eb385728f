//! The real uv, Poetry, PDM and Pipenv install a project's own packages, and the public index hears nothing of them.

use std::fs::{self, File};
use std::process::Command;

use crate::harness::*;

const BACKEND: &str = include_str!("wheel_backend.py");
const LIBRARY: &str = "[project]\nname = 'own-lib'\nversion = '1'\n\
                       [build-system]\nrequires = []\nbuild-backend = 'backend'\nbackend-path = ['.']";
const PROJECT: &str = "[project]\nname = 'app'\nversion = '1'\nrequires-python = '>=3.9'\ndependencies = ['own-lib']";
const APP: &str = "import own_lib, time\nprint('from', own_lib.ORIGIN)\ntime.sleep(600)";

#[test]
#[ignore = "downloads four installers"]
fn each_installer_takes_own_packages_from_where_the_project_says() {
    let mut node = Node::new();
    let folder = node.folder().to_owned();
    fs::create_dir_all(folder.join("bin")).unwrap();
    // PDM does not always work with the newest of its dependencies.
    for (name, package) in [("uv", "uv"), ("poetry", "poetry"), ("pdm", "pdm[locked]"), ("pipenv", "pipenv")] {
        tool(&folder, &["python3", "-m", "venv", name]);
        tool(&folder, &[&format!("{}/{name}/bin/pip", folder.display()), "install", "--quiet", package]);
        std::os::unix::fs::symlink(folder.join(name).join("bin").join(name), folder.join("bin").join(name)).unwrap();
    }

    // One server is the private index, and also the proxy that logs and refuses each request for the public one.
    fs::create_dir_all(folder.join("index/own-lib")).unwrap();
    tool(&folder, &["python3", "-c", BACKEND, "index/own-lib"]);
    let port = free_port();
    let mut server = Command::new("python3");
    server.args(["-m", "http.server", "--bind", "127.0.0.1", &port.to_string()]).current_dir(folder.join("index"));
    server.stdout(std::process::Stdio::null());
    let _server = Stranger::start(server.stderr(File::create(folder.join("requests")).unwrap()));
    until_true("the index listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
    let url = format!("http://127.0.0.1:{port}");
    node.prefer(&folder.join("bin")).set("HTTPS_PROXY", &url);

    let source = format!("name = 'own'\nurl = '{url}'");
    let in_repo = [
        ("uv-member", "[tool.uv]\nworkspace.members = ['lib']\nsources.own-lib.workspace = true".to_owned()),
        ("poetry-path", "[tool.poetry.dependencies]\nown-lib = {path = 'lib'}".to_owned()),
    ];
    let in_index = [
        ("uv-index", format!("[[tool.uv.index]]\n{source}")),
        (
            "poetry-index",
            format!(
                "[[tool.poetry.source]]\n{source}\npriority = 'explicit'\n\
                 [tool.poetry.dependencies]\nown-lib.source = 'own'"
            ),
        ),
        ("pdm", format!("[[tool.pdm.source]]\n{source}\ninclude_packages = ['own-*']\nverify_ssl = false")),
        ("pipenv", String::new()),
        ("extra-index", String::new()),
    ];
    let pipfile =
        format!("[[source]]\n{source}\nverify_ssl = false\n[packages]\nown-lib = {{version = '*', index = 'own'}}");
    node.repo.write("pipenv/Pipfile", pipfile).write("pipenv/requirements.txt", "own-lib");
    node.repo.write("extra-index/requirements.txt", format!("--extra-index-url {url}\nown-lib"));
    for (name, settings) in in_repo.iter().chain(&in_index) {
        node.repo.write(&format!("{name}/pyproject.toml"), format!("{PROJECT}\n{settings}"));
        node.repo
            .write(&format!("{name}/lib/pyproject.toml"), LIBRARY)
            .write(&format!("{name}/lib/backend.py"), BACKEND);
        node.repo.write(&format!("{name}/main.py"), APP);
        node.repo.spec(name, &format!("source: {{path: {name}}}\nbuild: {{env: {{PDM_CHECK_UPDATE: 'false'}}}}"));
    }
    node.repo.push();
    node.start().run(&["wait", "--timeout", "5m"]).ok();

    for (apps, origin) in [(&in_repo[..], "from the repo"), (&in_index[..], "from the private index")] {
        for (name, _) in apps {
            until_true(&format!("{name} says {origin}"), || node.logs(name).contains(origin));
        }
    }
    assert_lacks(fs::read_to_string(folder.join("requests")).unwrap(), "CONNECT");
}
