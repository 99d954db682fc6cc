//! Identity providers and workload platforms.

use super::context::Console;
use crate::domain::common::id::TrustedIssuerId;
use crate::domain::oauth::trusted_issuer::TrustedIssuer;
use crate::http::common::problem::Result;
use crate::http::pages::view::*;
use crate::service::people::sign_in::provider;
use crate::store::runtime::sorting::SortKey;
use crate::store::{Listing, PageRequest};

pub async fn list(console: Console, page: PageRequest<TrustedIssuerId>) -> Result<Page> {
    let fields = || {
        [
            Field::text("name", "Name"),
            Field::text("audience", "Audience")
                .hint("The aud claim that its tokens must have. Leave it empty to use it only for signing in."),
            Field::list("email_domains", "Email domains")
                .hint("A verified email in one of these links its subject to a user."),
            Field::flag("trust_email", "Trust emails that are not marked as verified").hint("Only if people cannot choose their own address there."),
            Field::text("jwks_uri", "JWKS URL").hint("Empty finds its keys by discovery."),
            Field::json("jwks", "Or its keys").hint("A JWKS."),
            Field::text("client_id", "Client id")
                .hint("Deputy's id there. With it, people can sign in through it."),
            Field::secret("client_secret", "Client secret"),
        ]
    };
    let page =
        console.sorted_page(Listing::<TrustedIssuer>::for_tenant(console.issuer()), page).await?;
    let rows = page.items.iter().map(|trusted| {
        let (route, spec) = (format!("/trusted-issuers/{}", trusted.id), &trusted.spec);
        let uses = [
            spec.client_id.as_ref().map(|_| badge("sign-in")),
            spec.audience.as_ref().map(|_| badge("tokens")),
        ];
        let edit = console
            .form("PATCH", &route, "Save")
            .fields(fields())
            .prefill(spec)
            .in_dialog("Edit", "");
        let actions = join![
            edit,
            console.delete_form(&route, "Its tokens are rejected, and its user links are removed.")
        ];
        row![
            stacked(strong(trusted.label()), code(&spec.issuer)),
            Html::from_iter(uses.into_iter().flatten()),
            chips(&spec.email_domains),
            actions
        ]
    });
    let table = Table::new(&["Issuer", "Trusted for", "Email domains", ""], rows)
        .with_sort_links(console.sort_links(&[("Issuer", SortKey::Name)]))
.with_next_page(console.next_page_href(page.next_cursor.clone()))
        .empty_text("None yet. Add your company's identity provider, or a platform such as Kubernetes or GitHub Actions.");
    let create =
        console.form("POST", "/trusted-issuers", "Trust").fields([Field::text("issuer", "Issuer")
            .hint("Its URL, exactly as in the iss claim of its tokens.")
            .required()]);
    let lead = join![
        "Identity providers and platforms whose tokens are accepted here. For sign-in, give the provider this redirect URI:",
        code(provider::redirect_uri(&console.person))
    ];
    Ok(console
        .new_page("Trusted issuers")
        .lead(lead)
        .actions(create.fields(fields()).in_dialog("Trust an issuer", "").primary())
        .with(Section::untitled(table)))
}
