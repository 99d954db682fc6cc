//! The [`Html`] type, and the small inline and block elements that pages are built from.

use std::fmt::{self, Display};

use askama::Template;

use crate::domain::Timestamp;
use crate::domain::common::scope::Scopes;
use crate::domain::tenancy::permission::Permissions;

/// Rendered markup in which all text has been escaped.
#[derive(Clone, Default)]
pub struct Html(String);

impl Html {
    pub(super) fn render(template: impl Template) -> Self {
        Self(template.render().expect("writing to a string does not fail"))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl askama::filters::HtmlSafe for Html {}

impl Display for Html {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl From<&str> for Html {
    fn from(plain: &str) -> Self {
        text(plain)
    }
}

impl From<String> for Html {
    fn from(plain: String) -> Self {
        text(plain)
    }
}

impl From<Timestamp> for Html {
    /// `times.js` rewrites the time as a relative time, or as a date in the browser's time zone.
    fn from(at: Timestamp) -> Self {
        Self::render(Piece::Time(Timestamp::from_seconds(at.seconds()).rfc3339()))
    }
}

impl From<&Scopes> for Html {
    fn from(scopes: &Scopes) -> Self {
        chips(scopes.iter())
    }
}

impl From<&Permissions> for Html {
    fn from(permissions: &Permissions) -> Self {
        if permissions.0.contains("*") { text("All") } else { Self::from(&permissions.0) }
    }
}

impl<T: Into<Html>> From<Option<T>> for Html {
    fn from(value: Option<T>) -> Self {
        value.map_or_else(|| muted("—"), Into::into)
    }
}

impl<T: Into<Html>> FromIterator<T> for Html {
    fn from_iter<I: IntoIterator<Item = T>>(parts: I) -> Self {
        Self(parts.into_iter().map(|part| part.into().0).collect::<Vec<_>>().join(" "))
    }
}

/// Builds a `Vec<Html>`, such as a table row, from values that convert into [`Html`].
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($crate::http::pages::view::Html::from($cell)),*] };
}
pub(crate) use row;

/// Concatenates values into one [`Html`], separated by spaces.
macro_rules! join {
    ($($part:expr),* $(,)?) => { $crate::http::pages::view::Html::from_iter(row![$($part),*]) };
}
pub(crate) use join;

#[derive(Template)]
#[template(ext = "html")]
enum Piece {
    /// Wrapped in `<bdi>`, so that right-to-left characters in a name cannot reorder the text
    /// around it.
    #[template(source = "<bdi>{{ self.0 }}</bdi>")]
    Text(String),
    #[template(source = r#"<span class="{{ self.0 }}">{{ self.1 }}</span>"#)]
    Span(&'static str, Html),
    #[template(source = r#"<div class="{{ self.0 }}">{{ self.1 }}</div>"#)]
    Block(&'static str, Html),
    #[template(source = "<code>{{ self.0 }}</code>")]
    Code(String),
    #[template(
        source = r#"<a class="{{ self.0 }}" href="{{ self.1 }}"><bdi>{{ self.2 }}</bdi></a>"#
    )]
    Link(&'static str, String, String),
    #[template(source = r#"<time datetime="{{ self.0 }}">{{ self.0 }}</time>"#)]
    Time(String),
    #[template(source = r#"<time datetime="{{ self.0 }}" data-exact>{{ self.1 }}</time>"#)]
    ExactTime(String, String),
    #[template(
        source = r#"<div class="change"><code>{{ self.0 }}</code> <del><bdi>{{ self.1 }}</bdi></del> → <ins><bdi>{{ self.2 }}</bdi></ins></div>"#
    )]
    Change(String, String, String),
    #[template(
        source = "<details><summary>{{ self.0 }}</summary><pre>{{ self.1 }}</pre></details>"
    )]
    Folded(String, String),
    #[template(source = r#"<meter value="{{ self.0 }}">{{ self.0 }}</meter>"#)]
    Meter(f64),
}

pub fn text(plain: impl Display) -> Html {
    Html::render(Piece::Text(plain.to_string()))
}

pub fn muted(content: impl Into<Html>) -> Html {
    Html::render(Piece::Span("muted", content.into()))
}

pub fn strong(plain: impl Display) -> Html {
    Html::render(Piece::Span("strong", text(plain)))
}

pub fn code(plain: impl Display) -> Html {
    Html::render(Piece::Code(plain.to_string()))
}

pub fn chips(items: impl IntoIterator<Item = impl Display>) -> Html {
    let all: Html = items.into_iter().map(code).collect();
    if all.is_empty() { muted("None") } else { Html::render(Piece::Span("chips", all)) }
}

/// A time to the second, with its zone. `times.js` rewrites it in the browser's zone.
pub fn exact_time(at: Timestamp) -> Html {
    let time = Timestamp::from_seconds(at.seconds()).rfc3339();
    let shown = time.replace('T', " ").replace('Z', " UTC");
    Html::render(Piece::ExactTime(time, shown))
}

/// A field with its value before and after a change.
pub fn change(field: String, before: String, after: String) -> Html {
    Html::render(Piece::Change(field, before, after))
}

/// A count with thousands separators.
pub fn grouped(count: &i64) -> String {
    match count / 1000 {
        0 => count.to_string(),
        thousands => format!("{},{:03}", grouped(&thousands), count % 1000),
    }
}

pub fn expiry(at: Option<Timestamp>) -> Html {
    at.map_or_else(|| muted("Never"), Html::from)
}

/// Capitalises the first letter, unless the text starts with an identifier such as `client_id`.
pub fn capitalised(words: &str) -> String {
    let is_word =
        words.split(' ').next().is_some_and(|first| first.chars().all(char::is_alphabetic));
    let (first, rest) = words.split_at(if is_word { words.ceil_char_boundary(1) } else { 0 });
    first.to_uppercase() + rest
}

/// A status badge, coloured by whether the status is good, a warning or bad for an operator.
pub fn badge(word: impl Display) -> Html {
    let word = word.to_string();
    let class = match word.as_str() {
        "active" | "success" | "on" | "allowed" => "badge good",
        "pending" | "pending_enrollment" | "orphan" | "dormant" | "failing" | "warning"
        | "owner stopped" | "review due" | "anomaly" | "error" => "badge warn",
        "suspended" | "blocked" | "switched off" | "disabled" | "failed" | "danger" | "refused" => {
            "badge bad"
        }
        _ => "badge",
    };
    Html::render(Piece::Span(class, text(word.replace('_', " "))))
}

/// `href` must be a URL that Deputy built: escaping does not make an untrusted URL safe to follow.
pub fn link(href: String, label: impl Display) -> Html {
    Html::render(Piece::Link("", href, label.to_string()))
}

pub fn button_link(href: String, label: &str) -> Html {
    Html::render(Piece::Link("button", href, label.to_owned()))
}

/// Two lines, of which the second is muted.
pub fn stacked(first: impl Into<Html>, second: impl Into<Html>) -> Html {
    join![block("", first), block("below", second)]
}

pub fn paragraph(content: impl Into<Html>) -> Html {
    block("paragraph", content)
}

pub fn notice(content: impl Into<Html>) -> Html {
    block("notice", content)
}

/// Text written by a third party, shown as a quotation with its line breaks kept.
pub fn quote(plain: impl Display) -> Html {
    block("quote", text(plain))
}

pub fn buttons(content: impl Into<Html>) -> Html {
    block("buttons", content)
}

/// Lays the content out side by side if the window is wide enough.
pub fn columns(content: impl Into<Html>) -> Html {
    block("columns", content)
}

pub fn collapsible_json(summary: &str, json: &serde_json::Value) -> Html {
    Html::render(Piece::Folded(summary.to_owned(), format!("{json:#}")))
}

pub fn meter(fraction: f64) -> Html {
    Html::render(Piece::Meter(fraction))
}

fn block(class: &'static str, content: impl Into<Html>) -> Html {
    Html::render(Piece::Block(class, content.into()))
}
