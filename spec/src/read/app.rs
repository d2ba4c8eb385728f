use std::sync::Arc;

use super::field::{Field, Mapping};
use super::{build, health, names, route, source, variables};
use crate::placement::DeclaredApp;
use crate::{App, Check, Hooks, Limits, Logs, Port, Shared, Signal, Static, Stop, Strategy, parse_size};

/// A log is cut at a block boundary, so a smaller cap could not be kept.
const SMALLEST_LOG: u64 = 4 << 10;

pub fn read(keys: &Mapping) -> Option<DeclaredApp> {
    let name_field = keys.require("name");
    let name = name_field.as_ref().and_then(|field| field.parse(names::dns_label));
    let (routes, routes_at) = located_items(keys, "route", route::read);
    let (needs, needs_at) = located_items(keys, "needs", |field| field.parse(names::dns_label));
    let mut app = App {
        name: name.clone().unwrap_or_default(),
        source: keys.read("source", source::read),
        build: keys.read("build", build::read).unwrap_or_default(),
        run: keys.read("run", Field::command),
        static_files: keys.read("static", static_files),
        workers: keys.read("workers", |field| field.table(names::worker, |run| run.command())).unwrap_or_default(),
        instances: keys.read("instances", |field| field.number(0..=256)).unwrap_or(App::default().instances),
        port: keys.read("port", port),
        strategy: Strategy::default(),
        env: variables::env(keys),
        env_file: keys.read("env_file", |field| field.parse(variables::env_file)),
        secrets: variables::secrets(keys),
        shared: keys.read("shared", shared).unwrap_or_default(),
        user: keys.read("user", |field| field.parse(names::user)),
        hooks: keys.read("hooks", hooks).unwrap_or_default(),
        health: keys.read("health", health::read).unwrap_or_default(),
        stop: keys.read("stop", stop).unwrap_or_default(),
        limits: keys.read("limits", limits).unwrap_or_default(),
        needs,
        keep: keys.read("keep", |field| field.number(1..=100)).unwrap_or(App::default().keep),
        logs: keys.read("logs", logs).unwrap_or_default(),
        sleep: keys.read("sleep", Field::positive_duration),
        routes,
    };
    let listens = app.is_routed() || matches!(app.health.check, Some(Check::Tcp | Check::Http(_)));
    if listens && app.static_files.is_none() {
        app.port.get_or_insert(Port::Auto);
    }
    app.strategy = strategy(keys, &app);
    check_combinations(keys, &app);
    let port_at = keys.get("port").map(|field| field.place());
    let backup = keys.read("backup", |field| super::job::backup(field, &app.name)).map(Arc::new);
    let rollout = keys.read("rollout", super::placing::rollout);
    Some(DeclaredApp {
        app: Arc::new(app),
        backup,
        rollout,
        name_at: name.and(name_field)?.place(),
        port_at,
        routes_at,
        needs_at,
    })
}

fn located_items<T>(
    keys: &Mapping,
    key: &'static str,
    read: impl Fn(&Field) -> Option<T>,
) -> (Vec<T>, Vec<crate::Place>) {
    keys.get(key).iter().flat_map(Field::items).filter_map(|item| Some((read(&item)?, item.place()))).unzip()
}

fn strategy(keys: &Mapping, app: &App) -> Strategy {
    let asked = keys.read("strategy", |field| {
        let strategy = field.choice(&[("swap", Strategy::Swap), ("restart", Strategy::Restart)])?;
        if strategy == Strategy::Swap && app.fixed_port().is_some() {
            let message = "a swap runs two releases at once, and they cannot share a fixed port";
            return field.refuse_with(message, "use `port: auto` or `strategy: restart`");
        }
        Some(strategy)
    });
    let swappable = app.is_routed() && app.fixed_port().is_none();
    asked.unwrap_or(if swappable { Strategy::Swap } else { Strategy::Restart })
}

/// Refuses keys that contradict each other, or that would have no effect together.
fn check_combinations(keys: &Mapping, app: &App) {
    let refuse = |key, message: &str| keys.read(key, |field| field.refuse::<()>(message));
    let absent = |key| keys.get(key).is_none() && !keys.has_misspelt(key);
    if keys.get("static").is_some() {
        refuse("run", "an app has either `run` or `static`, not both");
        if absent("source") {
            refuse("static", "there are no files to serve without a `source`");
        }
        if absent("route") {
            refuse("static", "nothing reaches these files without a `route`");
        }
        let unused = |keys: &[&'static str]| {
            keys.iter().for_each(|key| _ = refuse(key, "has no effect, as a static app has no process"))
        };
        unused(&["port", "sleep"]);
        if absent("workers") {
            unused(&["health", "limits"]);
            unused(if absent("hooks") { &["env", "env_file", "secrets"] } else { &[] });
        }
    } else if absent("run") && absent("static") && absent("source") {
        if absent("workers") && !app.routes.is_empty() && !app.is_routed() {
            for key in ["port", "health", "limits", "env", "env_file", "secrets"] {
                refuse(key, "has no effect, as an app that only redirects has no process");
            }
        } else if absent("workers") {
            keys.field.refuse_with::<()>("this app has nothing to run", "add `run`, or a `source` to detect it in");
        } else {
            for key in ["route", "port"] {
                refuse(key, "workers have no port, so this needs `run` or `static`");
            }
        }
    }
    let only_workers = absent("run") && !absent("workers") && (app.static_files.is_some() || absent("source"));
    if app.health.check.is_some() && only_workers {
        refuse("health", "a check applies to the process that `run` starts, and there is none");
    }
    if !app.is_routed() && (absent("route") || !app.routes.is_empty()) {
        refuse("sleep", "only a request wakes an app, so this needs a `route`");
    }
    if absent("source") && app.routes.iter().any(|route| !route.rules.errors.is_empty()) {
        refuse("route", "`errors` names files of the app, and it has no `source`");
    }
    if app.fixed_port().is_some() && app.instances > 1 {
        refuse("instances", "several instances cannot share a fixed port");
    }
    for (key, has_port) in [("env", app.env.contains_key("PORT")), ("secrets", app.secrets.contains_key("PORT"))] {
        if has_port && app.port.is_some() {
            refuse(key, "PORT is set by reconciler; to fix the number, use the `port` key");
        }
    }
}

fn shared(field: &Field) -> Option<Shared> {
    field.mapping(|keys| {
        let dirs = keys.get("dirs").map(|field| field.paths(&[])).unwrap_or_default();
        let files = keys.get("files").map(|field| field.paths(&dirs)).unwrap_or_default();
        let kept = [dirs.as_slice(), files.as_slice()].concat();
        let discard = keys.get("discard").map(|field| discarded(&field, &kept)).unwrap_or_default();
        Some(Shared { dirs, files, discard })
    })
}

/// A discarded folder may hold a shared path, but nothing inside a shared path can be discarded.
fn discarded(field: &Field, kept: &[String]) -> Vec<String> {
    let parse = |text: &str| {
        let path = names::inner_path(text)?;
        if path.is_empty() {
            return Err("name a path inside the working folder, or `'*'` for all of it".to_owned());
        }
        match kept.iter().find(|kept| std::path::Path::new(&path).starts_with(kept)) {
            Some(kept) => Err(format!("`{path}` is kept, as `{kept}` is shared")),
            None => Ok(path),
        }
    };
    field.items().iter().filter_map(|item| item.parse(parse)).collect()
}

fn hooks(field: &Field) -> Option<Hooks> {
    field.mapping(|keys| {
        Some(Hooks {
            before: keys.read("before", Field::command),
            after: keys.read("after", Field::command),
            timeout: keys.read("timeout", Field::positive_duration).unwrap_or(Hooks::default().timeout),
        })
    })
}

fn static_files(field: &Field) -> Option<Static> {
    if !field.is_mapping() {
        return Some(Static { dir: field.parse(names::inner_path)?, ..Static::default() });
    }
    field.mapping(|keys| {
        Some(Static {
            dir: keys.read("dir", |field| field.parse(names::inner_path)).unwrap_or_default(),
            spa: keys.read("spa", Field::flag).unwrap_or(false),
            not_found: keys.read("not_found", |field| field.parse(names::inner_path)),
        })
    })
}

fn port(field: &Field) -> Option<Port> {
    field.parse(|text| match text.parse() {
        Ok(number @ 1..) => Ok(Port::Fixed(number)),
        _ if text.eq_ignore_ascii_case("auto") => Ok(Port::Auto),
        _ => Err(format!("expected `auto` or a number from 1 to 65535, found `{text}`")),
    })
}

fn stop(field: &Field) -> Option<Stop> {
    let default = Stop::default();
    field.mapping(|keys| {
        Some(Stop {
            signal: keys.read("signal", |field| field.parse(signal)).unwrap_or(default.signal),
            timeout: keys.read("timeout", Field::duration).unwrap_or(default.timeout),
            drain: keys.read("drain", Field::duration).unwrap_or(default.drain),
        })
    })
}

fn signal(text: &str) -> Result<Signal, String> {
    let upper = text.to_ascii_uppercase();
    Ok(match upper.strip_prefix("SIG").unwrap_or(&upper) {
        "TERM" => Signal::Term,
        "INT" => Signal::Int,
        "QUIT" => Signal::Quit,
        "HUP" => Signal::Hup,
        "USR1" => Signal::Usr1,
        "USR2" => Signal::Usr2,
        "WINCH" => Signal::Winch,
        "KILL" => Signal::Kill,
        _ => return Err(format!("expected one of TERM, INT, QUIT, HUP, USR1, USR2, WINCH, KILL, found `{text}`")),
    })
}

fn limits(field: &Field) -> Option<Limits> {
    field.mapping(|keys| Some(Limits { memory: keys.read("memory", |field| size_from(field, 1 << 20, "1M")) }))
}

fn logs(field: &Field) -> Option<Logs> {
    let default = Logs::default();
    field.mapping(|keys| {
        Some(Logs {
            max_size: keys.read("max_size", |field| size_from(field, SMALLEST_LOG, "4K")).unwrap_or(default.max_size),
            keep: keys.read("keep", |field| field.number(0..=1000)).unwrap_or(default.keep),
        })
    })
}

fn size_from(field: &Field, least: u64, spelt: &str) -> Option<u64> {
    let size = field.parse(parse_size)?;
    if size < least { field.refuse(format!("must be at least {spelt}")) } else { Some(size) }
}
