//! Rotates the logs that are written to, and sleeps while none is.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

use reconciler_spec::Logs;
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use tokio::io::unix::AsyncFd;
use tokio::sync::Notify;

use super::{Retention, rotation};
use crate::paths::Paths;
use crate::process::Supervisor;
use crate::space;

/// However much is logged, it costs one wake-up in this time.
const REST: Duration = Duration::from_millis(500);
const MOST_FILES: usize = 1000;
const MOST_BUILD_FILES: usize = 20;

#[derive(Clone)]
pub struct Keeper(Rc<Shared>);

struct Shared {
    paths: Paths,
    supervisor: Supervisor,
    /// Used directly, as the notify crate's thread would wake for every line.
    inotify: Option<AsyncFd<OwnedFd>>,
    watched: RefCell<HashMap<i32, String>>,
    caps: RefCell<BTreeMap<String, Logs>>,
    /// Apps whose logs have been written to.
    written: RefCell<BTreeSet<String>>,
    /// Apps whose processes or caps have changed.
    due: RefCell<BTreeSet<String>>,
    unwatched: RefCell<BTreeSet<String>>,
    shrink_due: Cell<bool>,
    asked: Notify,
}

impl Keeper {
    pub fn start(paths: Paths, supervisor: Supervisor) -> Self {
        let inotify =
            inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok().and_then(crate::platform::watch_readable);
        let keeper = Self(Rc::new(Shared {
            paths,
            supervisor,
            inotify,
            watched: RefCell::default(),
            caps: RefCell::default(),
            written: RefCell::default(),
            due: RefCell::default(),
            unwatched: RefCell::default(),
            shrink_due: Cell::new(false),
            asked: Notify::new(),
        }));
        tokio::task::spawn_local(keeper.0.clone().run());
        keeper
    }

    pub fn set_caps(&self, app: &str, caps: Logs) {
        if self.0.caps.borrow().get(app) != Some(&caps) {
            self.0.caps.borrow_mut().insert(app.to_owned(), caps);
            self.watch(app);
        }
    }

    pub fn release(&self, app: &str) {
        self.0.caps.borrow_mut().remove(app);
        self.0.unwatched.borrow_mut().remove(app);
    }

    /// The gateway writes these, so their folder has to be there to be watched.
    pub fn expect_access_log(&self, app: &str) {
        let folder = self.0.paths.access_logs(app);
        if !folder.exists() && std::fs::create_dir_all(folder).is_ok() {
            self.watch(app);
        }
    }

    /// To be called whenever a log may have been created, with its folder.
    pub fn watch(&self, app: &str) {
        let shared = &self.0;
        let mut complete = true;
        for folder in [shared.paths.logs(app), shared.paths.build_logs(app), shared.paths.access_logs(app)]
            .iter()
            .filter(|folder| folder.exists())
        {
            match shared
                .inotify
                .as_ref()
                .and_then(|inotify| inotify::add_watch(inotify, folder, WatchFlags::MODIFY).ok())
            {
                Some(watch) => _ = shared.watched.borrow_mut().insert(watch, app.to_owned()),
                None => complete = false,
            }
        }
        if !complete {
            shared.unwatched.borrow_mut().insert(app.to_owned());
        }
        shared.due.borrow_mut().insert(app.to_owned());
        shared.asked.notify_one();
    }

    /// For when a gateway has ended, and left a closed access log with any app.
    pub fn watch_all(&self) {
        self.0.caps.borrow().keys().for_each(|app| self.watch(app));
    }

    /// Cuts all logs down to their most recent lines, to make room on the disk.
    pub fn shrink_all(&self) {
        self.0.shrink_due.set(true);
        self.0.asked.notify_one();
    }

    /// Where inotify's limit has been reached, the periodic pass has to do.
    pub fn survey(&self) {
        self.0.unwatched.take().iter().for_each(|app| self.watch(app));
    }
}

impl Shared {
    async fn run(self: Rc<Self>) {
        loop {
            tokio::select! {
                () = self.asked.notified() => {}
                () = self.next_write() => {}
            }
            tokio::time::sleep(REST).await;
            self.collect_events();
            let changed = self.due.take();
            let due: Vec<_> = (self.written.take().union(&changed))
                .filter_map(|app| Some((*self.caps.borrow().get(app)?, app.clone())))
                .collect();
            let (paths, live, newest) = (self.paths.clone(), self.supervisor.ids(), self.supervisor.newest());
            let shrink_due = self.shrink_due.take();
            let tidy_all = move || {
                // A process may be started while this runs, and its id is then the greatest yet.
                let is_live = |id| live.contains(&id) || id > newest;
                if shrink_due {
                    super::shrink_all(&paths, Retention::Recent, &is_live);
                }
                let is_low = space::is_low(&paths.all_logs());
                for (caps, app) in due {
                    if is_low {
                        super::shrinking::shrink(&paths.logs(&app), Retention::Recent, &is_live);
                    }
                    let mut build_caps = Logs::default();
                    build_caps.keep = 1;
                    let folders = [
                        (paths.logs(&app), caps, MOST_FILES),
                        (paths.access_logs(&app), caps, MOST_FILES),
                        (paths.build_logs(&app), build_caps, MOST_BUILD_FILES),
                    ];
                    let tidied = (folders.into_iter())
                        .filter(|(folder, caps, _)| {
                            changed.contains(&app) || rotation::has_grown(folder, *caps, &is_live)
                        })
                        .try_for_each(|(folder, caps, most_files)| rotation::tidy(&folder, caps, most_files, &is_live));
                    if let Err(error) = tidied {
                        tracing::warn!(app, %error, "cannot rotate the logs");
                    }
                }
            };
            let _ = tokio::task::spawn_blocking(tidy_all).await;
        }
    }

    async fn next_write(&self) {
        let Some(inotify) = &self.inotify else { return std::future::pending().await };
        while let Ok(mut ready) = inotify.readable().await {
            ready.clear_ready();
            if self.collect_events() {
                return;
            }
        }
    }

    fn collect_events(&self) -> bool {
        let Some(inotify) = &self.inotify else { return false };
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(inotify, &mut buffer);
        let mut watches = BTreeSet::new();
        while let Ok(event) = events.next() {
            watches.insert(event.wd());
        }
        let (watched, mut written) = (self.watched.borrow(), self.written.borrow_mut());
        // The queue's overflow is reported with a watch of -1.
        let hit = watched.iter().filter(|(watch, _)| watches.contains(watch) || watches.contains(&-1));
        written.extend(hit.map(|(_, app)| app.clone()));
        !watches.is_empty()
    }
}
