//! Streams every page of a list as one CSV or JSON Lines file.

use axum::body::Body;
use axum::extract::FromRequestParts;
use axum::http::header::{ACCEPT, CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::IntoParams;

use super::problem::Problem;
use super::query::Query;
use super::response_doc::{Documented, ResponseDoc};
use crate::domain::common::str_enum::str_enum;
use crate::domain::{IgnoredTracker, Timestamp};
use crate::scheduling::offload;
use crate::service::{App, Error, Result};
use crate::store::{Page, PageRequest};

const PAGE_SIZE: i64 = 500;
const JSON_LINES: &str = "application/x-ndjson";

str_enum! {
    ListFormat {
        Json = "json",
        Csv = "csv",
        #[serde(alias = "ndjson")]
        JsonLines = "jsonl",
    }
}

#[derive(Deserialize, IntoParams)]
pub struct FormatQuery {
    /// `csv` and `jsonl` give every match, unpaged. So do their media types in `Accept`.
    #[param(inline)]
    format: Option<ListFormat>,
}

impl FromRequestParts<App> for ListFormat {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Problem> {
        let Query(FormatQuery { format }) = Query::from_request_parts(parts, app).await?;
        let accept = parts.headers.get(ACCEPT).and_then(|it| it.to_str().ok()).unwrap_or_default();
        Ok(format.unwrap_or(match accept.split([',', ';']).next() {
            Some("text/csv") => Self::Csv,
            Some(JSON_LINES | "application/jsonl") => Self::JsonLines,
            _ => Self::Json,
        }))
    }
}

/// A file holds every match, so `limit` and `cursor` have no effect on it.
pub fn report_paging_as_ignored(ignored: &IgnoredTracker) {
    ["limit", "cursor"].into_iter().for_each(|name| ignored.record_unused_parameter(name));
}

/// One page of a list, or the file with all of it.
pub enum PageOrFile<P> {
    Page(P),
    File(Response),
}

impl<P: IntoResponse> IntoResponse for PageOrFile<P> {
    fn into_response(self) -> Response {
        match self {
            Self::Page(page) => page.into_response(),
            Self::File(file) => file,
        }
    }
}

impl<P: Documented> Documented for PageOrFile<P> {
    fn describe() -> ResponseDoc {
        let text = || json!({"type": "string"});
        P::describe().with_content("text/csv", text()).with_content(JSON_LINES, text())
    }
}

/// A list's file name without its extension, and its CSV columns.
#[derive(Clone, Copy)]
pub struct Export {
    pub name: &'static str,
    /// Each column's heading, and its JSON pointer into a serialized item.
    pub columns: &'static [(&'static str, &'static str)],
    /// The pointers of times in Unix milliseconds, which CSV shows in RFC 3339.
    pub times: &'static [&'static str],
}

impl Export {
    /// Any format but CSV gives JSON Lines.
    pub async fn download<K, T, F>(
        self,
        format: ListFormat,
        fetch: impl Fn(PageRequest<K>) -> F + Send + 'static,
    ) -> Result<Response>
    where
        K: DeserializeOwned + Send + 'static,
        T: Serialize + Send,
        F: Future<Output = Result<Page<T>>> + Send + 'static,
    {
        let is_csv = format == ListFormat::Csv;
        let next_part = move |after| {
            let page = fetch(PageRequest { limit: PAGE_SIZE, after });
            offload(async move {
                let Page { items, next_cursor } = page.await?;
                let lines = if is_csv { self.csv_lines(&items) } else { json_lines(&items) }?;
                Ok::<_, Error>((lines, PageRequest::new(PAGE_SIZE, next_cursor.as_deref())?.after))
            })
        };
        // The first page is read before the response starts, so that an error can still set the status.
        let (first, next) = next_part(None).await?;
        let rest = stream::try_unfold(next, move |after: Option<K>| {
            let part = after.map(|key| next_part(Some(key)));
            async move {
                match part {
                    Some(part) => part.await.map(Some),
                    None => Ok(None),
                }
            }
        });
        let (start, media_type, extension) = if is_csv {
            let headings: Vec<_> = self.columns.iter().map(|(heading, _)| *heading).collect();
            // Without the byte-order mark, Excel reads UTF-8 as a legacy code page.
            (format!("\u{feff}{}\r\n", headings.join(",")), "text/csv; charset=utf-8", "csv")
        } else {
            (String::new(), JSON_LINES, "jsonl")
        };
        let disposition = format!(r#"attachment; filename="{}.{extension}""#, self.name);
        let body = Body::from_stream(stream::iter([Ok(start.into_bytes()), Ok(first)]).chain(rest));
        Ok(([(CONTENT_TYPE, media_type), (CONTENT_DISPOSITION, &disposition)], body)
            .into_response())
    }

    fn csv_lines(self, items: &[impl Serialize]) -> Result<Vec<u8>> {
        let mut lines = Vec::new();
        let mut writer = csv::WriterBuilder::new()
            .terminator(csv::Terminator::CRLF)
            // Some locales split on `;`, which would start a new cell inside an unquoted one.
            .quote_style(csv::QuoteStyle::Always)
            .from_writer(&mut lines);
        for item in items {
            let item = serde_json::to_value(item)?;
            let cells = self.columns.iter().map(|(_, pointer)| {
                let value = item.pointer(pointer).unwrap_or(&Value::Null);
                match value.as_i64().filter(|_| self.times.contains(pointer)) {
                    Some(millis) => Timestamp::from_millis(millis).rfc3339(),
                    None => escape_formula(cell_text(value)),
                }
            });
            writer.write_record(cells).map_err(|error| Error::Internal(error.to_string()))?;
        }
        drop(writer);
        Ok(lines)
    }
}

fn json_lines(items: &[impl Serialize]) -> Result<Vec<u8>> {
    let mut lines = Vec::new();
    for item in items {
        serde_json::to_writer(&mut lines, item)?;
        lines.push(b'\n');
    }
    Ok(lines)
}

fn cell_text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(cell_text).collect::<Vec<_>>().join(" "),
        other => other.to_string(),
    }
}

/// Keeps a spreadsheet from running the cell as a formula.
fn escape_formula(cell: String) -> String {
    let is_formula = cell.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    if is_formula { format!("'{cell}") } else { cell }
}
