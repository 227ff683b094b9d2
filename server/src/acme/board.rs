//! The `acme` settings, and what the workers see of their certificates and challenges.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard, Weak};

use rustls::sign::CertifiedKey;

use super::CertificateReport;
use super::storage::{Issued, Storage};
use crate::client::Client;
use crate::config::{self, Challenge, Config};
use crate::http::{Request, Response, Result};
use crate::router::{Middleware, Next, Router};
use crate::setup_error::SetupError;
use crate::tls::Ordered;
use crate::web::middleware::challenge_token;

/// One snapshot's settings, with the files that they name read in.
#[derive(Debug)]
pub(crate) struct Acme {
    pub(super) settings: config::Acme,
    /// In lower case, each once.
    pub(super) domains: Vec<String>,
    pub(super) challenges: Vec<Challenge>,
    pub(super) client: Client,
    pub(super) storage: Storage,
    pub(super) board: Arc<Board>,
}

/// There is one for each storage folder, so that a reload loses no challenge that is under way.
#[derive(Debug, Default)]
pub(super) struct Board(RwLock<HashMap<String, Posted>>);

/// What there is for one name.
#[derive(Debug, Default)]
pub(super) struct Posted {
    pub(super) issued: Option<Arc<Issued>>,
    pub(super) proof: Option<Proof>,
    pub(super) report: CertificateReport,
}

#[derive(Debug)]
pub(super) enum Proof {
    /// The key authorization, which begins with its token and a dot.
    Http(String),
    Tls(Arc<CertifiedKey>),
}

impl Board {
    fn of(storage: &Storage) -> Arc<Self> {
        static ALL: Mutex<Vec<(Storage, Weak<Board>)>> = Mutex::new(Vec::new());
        let mut all = ALL.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|it| it.1.strong_count() > 0);
        let board = all
            .iter()
            .find(|it| it.0 == *storage)
            .and_then(|it| it.1.upgrade());
        board.unwrap_or_else(|| {
            let board = Arc::default();
            all.push((storage.clone(), Arc::downgrade(&board)));
            board
        })
    }

    pub(super) fn read(&self) -> RwLockReadGuard<'_, HashMap<String, Posted>> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn change(&self, domain: &str, change: impl FnOnce(&mut Posted)) {
        let mut all: RwLockWriteGuard<'_, _> =
            self.0.write().unwrap_or_else(PoisonError::into_inner);
        change(all.entry(domain.into()).or_default());
    }
}

impl Acme {
    /// Reads what is stored. It writes nothing, and asks nobody.
    pub(crate) fn prepare(
        config: &Config,
        warnings: &mut Vec<String>,
    ) -> Result<Option<Arc<Self>>, SetupError> {
        let Some(settings) = config.acme.clone() else {
            return Ok(None);
        };
        let mut client = Client::new().max_body_size(1 << 20);
        if let Some(path) = &settings.ca_file {
            client = client
                .ca_file(path)
                .map_err(|it| it.within("acme.ca_file"))?;
        }
        let storage = Storage::of(&settings)?;
        let (board, mut domains) = (Board::of(&storage), Vec::new());
        for domain in settings
            .domains
            .iter()
            .map(|it| it.trim_end_matches('.').to_ascii_lowercase())
        {
            match storage.certificate(&domain) {
                Ok(issued) => board.change(&domain, |it| it.issued = it.issued.take().or(issued)),
                Err(cause) => warnings.push(format!("acme: {cause}; another will be ordered")),
            }
            domains.extend((!domains.contains(&domain)).then_some(domain));
        }
        let challenges = config.challenges();
        Ok(Some(Arc::new(Self {
            settings,
            domains,
            challenges,
            client,
            storage,
            board,
        })))
    }

    pub(crate) fn resolver(self: &Arc<Self>) -> Arc<dyn Ordered> {
        self.clone()
    }

    /// Answers challenges ahead of all that `routes` has: its limits, guards and redirects.
    pub(crate) fn answering(&self, routes: Router) -> Router {
        match self.challenges.contains(&Challenge::Http01) {
            true => routes.wrap_outermost(Answers(self.board.clone())),
            false => routes,
        }
    }

    pub(crate) fn reports(&self) -> Vec<CertificateReport> {
        let board = self.board.read();
        let report = |domain: &String| CertificateReport {
            domain: domain.clone(),
            expires: board
                .get(domain)
                .and_then(|it| Some(it.issued.as_ref()?.not_after)),
            ..board
                .get(domain)
                .map(|it| it.report.clone())
                .unwrap_or_default()
        };
        self.domains.iter().map(report).collect()
    }
}

impl Ordered for Acme {
    fn certificate(&self, name: Option<&str>) -> Option<Arc<CertifiedKey>> {
        let board = self.board.read();
        let is_named = |it: &&String| {
            name.is_none_or(|name| it.eq_ignore_ascii_case(name.trim_end_matches('.')))
        };
        self.domains
            .iter()
            .filter(is_named)
            .find_map(|it| Some(board.get(it)?.issued.as_ref()?.key.clone()))
    }

    fn proof(&self, name: &str) -> Option<Arc<CertifiedKey>> {
        match &self.board.read().get(&name.to_ascii_lowercase())?.proof {
            Some(Proof::Tls(key)) => Some(key.clone()),
            _ => None,
        }
    }
}

/// A token that is not ours goes on to the routes, where it may be certbot's.
struct Answers(Arc<Board>);

impl Middleware for Answers {
    async fn handle(&self, request: Request, next: Next) -> Result<Response> {
        let answer = challenge_token(request.path()).and_then(|token| {
            self.0.read().values().find_map(|it| match &it.proof {
                Some(Proof::Http(answer)) if answer.split('.').next() == Some(token) => {
                    Some(answer.clone())
                }
                _ => None,
            })
        });
        Ok(match answer {
            Some(answer) => Response::typed("application/octet-stream", answer.into()),
            None => next.run(request).await,
        })
    }
}
