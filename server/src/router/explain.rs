//! Says which route would answer a request, and why.

use super::Role;
use super::audience::Misfit;
use super::table::{Entry, Table};
use crate::http::{Request, spelling};

/// How the router would treat one request.
#[derive(Debug, Default)]
pub struct Explanation {
    /// The key of the config's route that answers, if one does.
    key: Option<String>,
    pub(crate) is_built_in: bool,
    /// What answers, in a line.
    pub verdict: String,
    /// Each route whose pattern fits the path, in the order tried, with what became of it.
    pub steps: Vec<String>,
}

impl Explanation {
    /// The place among the config's routes of the one that answers.
    pub fn index(&self) -> Option<usize> {
        self.key.as_ref()?.split(['[', ']']).nth(1)?.parse().ok()
    }
}

impl Table {
    pub(crate) fn explain(&self, mut request: Request) -> Explanation {
        let is_plain = spelling::is_plain(request.path()) || self.tidy_for_files(&mut request);
        let Some((chosen, mut refusal)) = self.find(&request, request.path(), &mut Vec::new())
        else {
            return Explanation::default();
        };
        if !is_plain && refusal.is_none() {
            refusal = self.check_readings(&mut request, chosen).err();
        }
        let (mut steps, mut is_decided) = (Vec::new(), false);
        self.routes.search(
            request.path().as_bytes(),
            0,
            &mut Vec::new(),
            &mut |list: &[Entry]| {
                for entry in list {
                    let fate = match entry.audience.misfit(&request) {
                        Some(Misfit::Host) => "is for another host".into(),
                        Some(Misfit::Standalone) => {
                            "has no host, and this host stands alone".into()
                        }
                        Some(Misfit::Scheme) => "is for the other scheme".into(),
                        None if !entry.takes(request.method()) => {
                            format!("does not take {}", request.method())
                        }
                        None if std::mem::replace(&mut is_decided, true) => {
                            "fits too, but is less specific".into()
                        }
                        None => "is the first that fits".into(),
                    };
                    steps.push(format!("{}: {fate}", entry.title()));
                }
                None::<()>
            },
        );
        let (key, verdict) = match refusal {
            Some(error) => (
                None,
                format!(
                    "No route answers: {} {}",
                    error.status().as_u16(),
                    error.message()
                ),
            ),
            None if !chosen.has_handler => (None, "No route answers: 404 not found".into()),
            None => (chosen.key.clone(), format!("{} answers", chosen.title())),
        };
        Explanation {
            key,
            is_built_in: chosen.role == Role::BuiltIn,
            verdict,
            steps,
        }
    }
}

impl Entry {
    fn title(&self) -> String {
        let owner = match (&self.key, self.role) {
            (Some(key), _) => key.trim_end_matches(".path"),
            (None, Role::BuiltIn) => "The built-in endpoint",
            (None, Role::Fallback) => "The application's fallback for",
            (None, Role::Ordinary) => "The application's route",
        };
        let host = self.audience.host.as_ref().map(|it| format!(" on {it}"));
        format!("{owner} {}{}", self.info.pattern, host.unwrap_or_default())
    }
}
