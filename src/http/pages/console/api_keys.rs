//! The issuer's API keys.

use super::context::Console;
use crate::domain::StrEnum;
use crate::domain::common::id::KeyId;
use crate::domain::tenancy::api_key::KeyStatus;
use crate::domain::tenancy::permission::{Access, Area};
use crate::http::common::problem::Result;
use crate::http::pages::view::*;
use crate::store::runtime::sorting::SortKey;
use crate::store::{self, PageRequest};

pub async fn list(console: Console, page: PageRequest<KeyId>) -> Result<Page> {
    let now = console.app.now();
    let page = console
        .sorted_page(
            store::tenancy::api_keys::list(
                console.account(),
                Some(console.issuer()),
                &Default::default(),
                now,
            ),
            page,
        )
        .await?;
    let rows = page.items.iter().map(|key| {
        let post = |action, button| {
            console.account_form("POST", format!("/api-keys/{}/{action}", key.id), button)
        };
        let actions = join![
            if key.state.status == KeyStatus::Active {
                post("block", "Block")
            } else {
                post("unblock", "Unblock")
            },
            post("rotate", "Rotate")
                .show_once("API key", format!("{}:{{secret_plain}}", key.id))
                .in_dialog("Rotate", "Its secret ends at once, and it gets a new one."),
            post("revoke", "Revoke").in_dialog("Revoke", "It ends for good.").dangerous(),
        ];
        let actions = Html::from_iter((key.state.status != KeyStatus::Revoked).then_some(actions));
        row![
            stacked(strong(&key.spec.name), code(key.id)),
            badge(key.status(now)),
            &key.spec.restrictions.scopes,
            expiry(key.spec.expires_at),
            actions
        ]
    });
    let table = Table::new(&["Key", "Status", "Permissions", "Expires", ""], rows)
        .with_sort_links(console.sort_links(&[("Key", SortKey::Name), ("Status", SortKey::Status)]))
        .with_next_page(console.next_page_href(page.next_cursor.clone()))
        .empty_text("None yet. Create a key for a script or a dashboard that manages this issuer.");
    let create = console
        .account_form("POST", "/api-keys", "Create")
        .show_once("API key", "{id}:{secret_plain}")
        .fields([
            Field::text("name", "Name").required(),
            permissions_field("restrictions.scopes")
                .hint("Write includes read, and * is all. You can give only those that you have.")
                .required(),
            Field::instant("expires_at", "Expires").hint("Empty for never."),
        ]);
    Ok(console
        .new_page("API keys")
        .lead("For scripts that manage this issuer.")
        .actions(create.in_dialog("Create key", "").primary())
        .with_optional(account_wide_notice(&console).await?)
        .with(Section::untitled(table)))
}

async fn account_wide_notice(console: &Console) -> Result<Option<Html>> {
    let keys = store::tenancy::api_keys::list_account_wide(console.account(), console.app.now());
    let others = match keys.count_up_to(&mut *console.app.db().await?, 100).await? {
        0 => return Ok(None),
        1 => "1 account-wide key also reaches this issuer.".to_owned(),
        100 => "100 or more account-wide keys also reach this issuer.".to_owned(),
        count => format!("{count} account-wide keys also reach this issuer."),
    };
    let how = "Such keys are not listed here. Whoever runs Deputy sees them with";
    Ok(Some(notice(join![strong(others), how, code("deputy keys list")])))
}

pub fn permissions_field(name: &'static str) -> Field {
    let each = |area| Access::ALL.iter().map(move |access| format!("{area}:{access}"));
    Field::list(name, "Permissions")
        .plain_choices(["*"])
        .plain_choices(Area::ALL.iter().flat_map(each))
}
