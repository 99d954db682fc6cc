//! Adds a request to the access log once its response is known.

use super::problem::Problem;
use crate::domain::audit::access::AccessOutcome;
use crate::service::audit::access_log::{self, Attempt};
use crate::service::oauth::tokens::OAuthContext;
use crate::service::runtime::directory;

/// `problem` is the error response, if there is one. Its texts must quote no execution's arguments.
pub async fn record(context: &OAuthContext<'_>, attempt: Attempt<'_>, problem: Option<&Problem>) {
    let Ok(tenant) = directory::recent_issuer(context.app, context.issuer).await else { return };
    let noted = context.log.cause().map(String::from);
    let result = match problem.map(Problem::details) {
        None => (AccessOutcome::Allowed, noted),
        // The cause of a server error is for the operator, not for a tenant.
        Some(problem) if problem.status.is_server_error() => {
            (AccessOutcome::Error, Some(problem.message.clone()))
        }
        Some(problem) => {
            let cause = noted.or_else(|| problem.cause.clone());
            (AccessOutcome::Refused, cause.or_else(|| Some(problem.message_for_log())))
        }
    };
    access_log::record(context, &tenant, attempt, result);
}
