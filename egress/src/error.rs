//! What is wrong with a rule, a policy or a file of rules.

use std::fmt::Display;

use crate::limits::MAX_QUOTED_CHARS;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}. {remedy}")]
pub struct Error {
    cause: String,
    remedy: String,
}

impl Error {
    pub(crate) fn new(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { cause: cause.into(), remedy: remedy.into() }
    }

    /// For a target, which `fault` goes on to describe.
    pub(crate) fn of(target: &str, fault: impl Display, remedy: impl Into<String>) -> Self {
        let shown: String = target.chars().take(MAX_QUOTED_CHARS).collect();
        let more = if shown.len() < target.len() { "…" } else { "" };
        Self::new(format!("the target {shown:?}{more} {fault}"), remedy)
    }

    pub(crate) fn at(self, place: impl Display) -> Self {
        Self { cause: format!("{place}: {}", self.cause), ..self }
    }

    /// What happened.
    pub fn cause(&self) -> &str {
        &self.cause
    }

    /// What to do about it.
    pub fn remedy(&self) -> &str {
        &self.remedy
    }
}
