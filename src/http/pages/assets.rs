//! The style sheet, the scripts and the icon, which are embedded in the binary.

use std::sync::LazyLock;

use axum::http::Uri;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::response::IntoResponse;

use crate::domain::common::hash::s256;
use crate::http::common::problem::Result;
use crate::service::Error;

const SCRIPT: &str = "text/javascript; charset=utf-8";
const ASSETS: [(&str, &str, &str); 8] = [
    ("pages.css", "text/css; charset=utf-8", include_str!("assets/pages.css")),
    ("icon.svg", "image/svg+xml", include_str!("assets/icon.svg")),
    ("pages.js", SCRIPT, include_str!("assets/pages.js")),
    ("lists.js", SCRIPT, include_str!("assets/lists.js")),
    ("passkeys.js", SCRIPT, include_str!("assets/passkeys.js")),
    ("pickers.js", SCRIPT, include_str!("assets/pickers.js")),
    ("requests.js", SCRIPT, include_str!("assets/requests.js")),
    ("times.js", SCRIPT, include_str!("assets/times.js")),
];

/// A hash of all the assets. It is a folder in their URLs, so that browsers can cache them safely.
pub static VERSION: LazyLock<String> =
    LazyLock::new(|| s256(&ASSETS.map(|(_, _, text)| text).concat())[..12].to_owned());

pub async fn get(uri: Uri) -> Result<impl IntoResponse> {
    let found = ASSETS.into_iter().find(|asset| uri.path().rsplit('/').next() == Some(asset.0));
    let (_, media_type, text) = found.ok_or(Error::NotFound("asset"))?;
    Ok(([(CONTENT_TYPE, media_type), (CACHE_CONTROL, "public, max-age=86400")], text))
}
