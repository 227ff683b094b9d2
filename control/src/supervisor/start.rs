//! From the `start` command to a server that serves, and from its drain to the exit.
//!
//! The order matters. Signals are blocked and forks made while there is one thread. The PID lock
//! comes before the log, so that a start that loses touches nothing. Root is given up after the
//! listeners are bound and before the first worker exists.

use std::os::fd::OwnedFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use reactor_server::config::Config;
use reactor_server::host::{App, Drain, Host, Launch, Listeners, ProcessCounters, QuicHandover};
use rustix::fs::Access;
use rustix::process::getpid;

use super::controller::{Controller, Event, Inbox};
use super::elders::Elders;
use super::handover::{Inheritance, Outcome, Program, State, Verdict, Waiter};
use super::watch::Watcher;
use super::{Hangup, Phase, Supervisor, console};
use crate::application::{ADDRESSES, Preparation};
use crate::cli::args::Start;
use crate::commands::{check_daemon_pid_file, warn};
use crate::failure::{Context, Result, fail};
use crate::logging::{self, Logs};
use crate::process::claim::Claim;
use crate::process::daemon::{self, Side};
use crate::process::privileges::Account;
use crate::process::signals::{Signals, hangup_is_ignored};
use crate::process::systemd::{self, Notifier};
use crate::process::{folder_of, take_variable};
use crate::settings::{Settings, Source, input_paths};
use crate::socket::server::SocketServer;
use crate::socket::{self, Request};
use crate::{Application, monitor, product};

pub(crate) fn start(
    options: &Start,
    mut source: Source,
    application: Application,
) -> Result<ExitCode> {
    // Passed descriptors are taken before any is opened, so that a wrong number finds nothing.
    let activated = systemd::take_sockets()?;
    let inheritance = Inheritance::take(&options.pid_file)?;
    let (mut waiter, mut claim, sockets, elders, state) = match inheritance {
        Some(old) => (
            Waiter::Predecessor(old.channel),
            Some(old.claim),
            (old.listeners, old.quic),
            old.elders,
            old.state,
        ),
        None => {
            // Another daemon, whose child this is, may have left it.
            take_variable(daemon::START_DIR);
            let state = State {
                activated: !activated.is_empty(),
                ..State::default()
            };
            (
                Waiter::Nobody,
                None,
                (activated, QuicHandover::default()),
                Elders::default(),
                state,
            )
        }
    };
    source.file_required |= state.file_required;
    source.daemon_base = state.daemon_base.clone().map(Into::into);
    let startup = Startup {
        options,
        signals: Signals::block()?,
        program: Program::find()?,
        watchdog: systemd::take_watchdog_period(),
        watcher: options.watch.then(Watcher::default),
        counters: Arc::default(),
        source,
        sockets,
        elders,
        state,
    };
    if options.daemonize && claim.is_none() {
        return daemonize(startup, application);
    }
    let result = startup.run(application, &mut claim, &mut waiter);
    drop(claim);
    waiter.conclude(result)
}

fn daemonize(mut startup: Startup, application: Application) -> Result<ExitCode> {
    check_daemon_pid_file(&startup.options.pid_file)?;
    let start_dir = std::env::current_dir().cannot("find the current folder")?;
    match daemon::detach(startup.source.daemon_base.insert(start_dir))? {
        Side::Daemon(channel) => {
            let mut waiter = Waiter::Shell(channel);
            let result = startup.run(application, &mut None, &mut waiter);
            waiter.conclude(result)
        }
        Side::Shell(channel) => match socket::receive(&channel).cannot("hear from the daemon")? {
            Some(Outcome::Ready(ready)) => {
                warn(&ready.warnings);
                Ok(ExitCode::SUCCESS)
            }
            Some(Outcome::Failed { reason }) => fail!("{reason}"),
            None => fail!("the daemon ended before it served; see its log"),
        },
    }
}

struct Startup<'a> {
    options: &'a Start,
    signals: Signals,
    program: Program,
    watchdog: Option<Duration>,
    watcher: Option<Watcher>,
    counters: Arc<ProcessCounters>,
    source: Source,
    /// From the service manager or a predecessor.
    sockets: (Vec<OwnedFd>, QuicHandover),
    elders: Elders,
    state: State,
}

impl Startup<'_> {
    /// The claim outlives the log, so that the PID file goes only when the last line is written.
    fn run(
        mut self,
        mut application: Application,
        claim: &mut Option<Claim>,
        waiter: &mut Waiter,
    ) -> Result<ExitCode> {
        let mut settings = self.load()?;
        let account = Account::of(&settings.config)?;
        account.as_ref().map(Account::check_reachable).transpose()?;
        if claim.is_none() {
            let claim = claim.insert(Claim::acquire(&self.options.pid_file)?);
            if let Err(failure) = claim.open_socket() {
                settings
                    .warnings
                    .push(format!("{failure}; only stop, reload and status will work"));
            }
        }
        if let (Some(claim), Some(account)) = (claim.as_mut(), &account) {
            claim
                .prepare_for(account)
                .cannot("arrange the removal of the PID file")?;
        }
        let (log, daemon) = (&settings.config.log, self.options.daemonize);
        let more_than_console = log.syslog || !log.file.as_os_str().is_empty();
        let mut logs = Logs::start(log, !daemon, account.as_ref(), self.counters.clone())
            .inspect_err(|failure| {
                if daemon {
                    logging::last_resort(&failure.0);
                }
            })?;
        settings
            .warnings
            .extend(logs.receive(std::mem::take(&mut application.layers)));
        settings.publish();
        let result = self.serve(application, settings, account, &mut logs, claim, waiter);
        if let (Err(failure), true) = (&result, more_than_console) {
            failure
                .0
                .lines()
                .for_each(|line| tracing::error!(critical = true, "cannot start: {line}"));
        }
        result
    }

    fn load(&mut self) -> Result<Settings> {
        self.watcher
            .iter()
            .for_each(|watcher| watcher.cover(&self.source, None));
        let settings = self.source.load()?;
        self.watcher
            .iter()
            .for_each(|watcher| watcher.cover(&self.source, Some(&settings.config)));
        Ok(settings)
    }

    fn serve(
        mut self,
        application: Application,
        mut settings: Settings,
        account: Option<Account>,
        logs: &mut Logs,
        claim: &mut Option<Claim>,
        waiter: &mut Waiter,
    ) -> Result<ExitCode> {
        tracing::info!(
            "{} {} is starting as PID {}",
            product::name(),
            product::version(),
            getpid()
        );
        let notifier = Arc::new(Notifier::from_environment()?);
        let inbox = Inbox::new().cannot("create the main thread's inbox")?;
        let host = self.launch(
            (application.routes, application.preparations),
            &mut settings,
            account,
            claim.as_ref(),
            &inbox,
        );
        settings
            .warnings
            .iter()
            .for_each(|warning| tracing::warn!("{warning}"));
        let host = Arc::new(host?);
        ADDRESSES.get_or_init(|| host.addresses().iter().flat_map(|it| it.parse()).collect());
        let hangup = match self.options.daemonize || notifier.is_present() {
            true => Hangup::Reload,
            false if hangup_is_ignored() => Hangup::Ignore,
            false => Hangup::Stop,
        };
        let mut supervisor = Supervisor {
            phase: Phase::Serving,
            controller: Controller::new(
                host.clone(),
                inbox.mailer.clone(),
                self.counters.clone(),
                self.state.generation,
            ),
            host,
            config: settings.config,
            source: self.source,
            logs,
            claim,
            signals: self.signals,
            hangup,
            inbox,
            socket: None,
            notifier,
            counters: self.counters,
            watcher: self.watcher,
            program: self.program,
            activated: self.state.activated,
            interactive: self.options.interactive,
            paused: self.state.paused,
            elders: Elders::default(),
            heir: None,
            monitored_until: None,
            exit_code: ExitCode::SUCCESS,
        };
        let opened = run_hooks(application.started, "started")
            .and_then(|()| supervisor.open(waiter, self.elders, settings.warnings, self.watchdog));
        if opened.is_err() {
            // A predecessor still uses the same Unix socket files.
            let kind = match waiter {
                Waiter::Predecessor(_) => Drain::Handover,
                _ => Drain::Stop,
            };
            supervisor.drain(kind, supervisor.stop_limit());
        }
        supervisor.run();
        monitor::release_terminal();
        opened?;
        let exit_code = run_hooks(application.stopped, "stopped")
            .map_or(ExitCode::FAILURE, |()| supervisor.exit_code);
        tracing::info!("PID {} has stopped", getpid());
        Ok(exit_code)
    }

    fn launch(
        &mut self,
        (app, preparations): (App, Vec<Preparation>),
        settings: &mut Settings,
        account: Option<Account>,
        claim: Option<&Claim>,
        inbox: &Inbox,
    ) -> Result<Host> {
        let snapshot = settings.snapshot()?;
        let (sockets, quic) = std::mem::take(&mut self.sockets);
        let listeners = match self.state.activated {
            true => Listeners::activated(&snapshot, sockets, quic, &self.state.own_addresses),
            false => Listeners::bind(&snapshot, sockets, quic),
        }
        .map_err(|error| settings.explain(&error))?;
        if let Some(account) = account {
            for path in listeners.unix_paths() {
                account
                    .give_path(&path)
                    .cannot(format_args!("give {} to the user", path.display()))?;
            }
            claim
                .map(|claim| claim.give_to(&account))
                .transpose()
                .cannot("give the PID file to the user")?;
            account.assume()?;
            settings.warnings.extend(self.lost_access(&settings.config));
        }
        for prepare in preparations {
            let mut outcome = Ok(());
            run_hooks([|| outcome = prepare()], "before_start")?;
            if let Err(error) = outcome {
                fail!("{error:#}");
            }
        }
        let mailer = inbox.mailer.clone();
        let launch = Launch {
            snapshot,
            listeners,
            app,
            health: !self.options.no_health_endpoint,
            stats: !self.options.no_health_endpoint && !self.options.no_stats_endpoint,
            paused: self.state.paused,
            access_log: Arc::new(logging::access),
            on_failure: Arc::new(move |reason| mailer.send(Event::Failed(reason))),
            process: self.counters.clone(),
        };
        launch.start().map_err(|error| settings.explain(&error))
    }

    /// What worked for root at this start, and will fail for the user later.
    fn lost_access(&self, config: &Config) -> Vec<String> {
        let mut warnings = Vec::new();
        let mut need = |path: &Path, access, verb, consequence| {
            if rustix::fs::access(path, access).is_err() {
                warnings.push(format!(
                    "the server's user cannot {verb} {}, so {consequence} will fail",
                    path.display()
                ));
            }
        };
        let config_file = self.source.file_required.then(|| self.source.file());
        let env_file = self.source.env_file().filter(|path| path.exists());
        for path in config_file
            .into_iter()
            .chain(env_file)
            .chain(self.source.inputs.iter().filter(|it| it.exists()).cloned())
            .chain(input_paths(config))
        {
            need(&path, Access::READ_OK, "read", "reload and upgrade");
        }
        need(&self.program.0, Access::EXEC_OK, "run", "upgrade");
        for log in [&config.log.file, &config.log.access.file] {
            if config.log.max_files > 1 && !log.as_os_str().is_empty() {
                need(
                    folder_of(log),
                    Access::WRITE_OK,
                    "create files in",
                    "log rotation",
                );
            }
        }
        warnings
    }
}

impl Supervisor<'_> {
    /// Makes the start known, and begins to take orders.
    fn open(
        &mut self,
        waiter: &mut Waiter,
        elders: Elders,
        warnings: Vec<String>,
        watchdog: Option<Duration>,
    ) -> Result {
        match waiter.ready(warnings, self.upgrade_drain_sec()) {
            Some((Verdict::Leave, _)) => {
                self.drain(Drain::Handover, self.stop_limit());
                return Ok(());
            }
            Some((Verdict::TakeOver { reload }, predecessor)) => {
                self.elders = elders;
                self.elders.0.push(predecessor);
                self.claim
                    .as_mut()
                    .map(|claim| claim.assign(getpid()))
                    .transpose()?;
                if reload {
                    self.on_request(Request::Reload, None);
                }
            }
            None => {}
        }
        if let Some(listener) = self.claim.as_ref().and_then(Claim::socket) {
            let controller = self.controller.clone();
            let server = SocketServer::start(listener, move |request| controller.ask(request));
            self.socket = Some(server.cannot("serve the control socket")?);
        }
        self.notifier.ready(&self.status_line());
        if let Some(period) = watchdog.filter(|_| self.notifier.is_present()) {
            let notifier = self.notifier.clone();
            self.spawn("watchdog", move |controller| {
                controller.feed_watchdog(&notifier, period)
            })?;
        }
        if let Some(watcher) = self.watcher.clone() {
            self.spawn("watch", move |controller| watcher.run(controller))?;
        }
        if self.interactive {
            self.spawn("console", console::run)?;
        }
        self.host.start_jobs();
        tracing::info!("PID {} is ready", getpid());
        Ok(())
    }

    fn spawn(&self, name: &str, work: impl FnOnce(&Controller) + Send + 'static) -> Result {
        let controller = self.controller.clone();
        let thread = std::thread::Builder::new().name(name.to_owned());
        thread
            .spawn(move || work(&controller))
            .map(drop)
            .cannot(format_args!("start the {name} thread"))
    }
}

fn run_hooks(hooks: impl IntoIterator<Item: FnOnce()>, name: &str) -> Result {
    for hook in hooks {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(hook)) {
            let message = panic
                .downcast_ref::<String>()
                .map(String::as_str)
                .or(panic.downcast_ref::<&str>().copied());
            fail!(
                "the application's {name} hook panicked: {}",
                message.unwrap_or("no message")
            );
        }
    }
    Ok(())
}
