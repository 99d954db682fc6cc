//! Forms. `pages.js` submits a form as JSON to its action, which in the console is nearly always a
//! management API route. A field's name is its dotted path in the JSON body.

use std::fmt::Display;

use askama::Template;
use serde::Serialize;
use serde_json::{Value, json};

use super::html::Html;
use crate::domain::Invalid;
use crate::domain::common::str_enum::str_enum;

#[derive(Template, Default)]
#[template(path = "form.html")]
pub struct Form {
    /// A `PATCH` sends only the fields that were changed. A `GET` is an ordinary form.
    method: &'static str,
    action: String,
    button: String,
    button_class: &'static str,
    fields: Vec<Field>,
    /// Fixed JSON members that are sent along with the fields.
    constant: Option<Value>,
    /// The title and explanatory text of the dialog that contains the form, if there is one.
    dialog: Option<(String, &'static str)>,
    /// The URL to go to after success. Here and in `secrets`, `{name}` is replaced by that member
    /// of the response.
    destination: String,
    secrets: Vec<(&'static str, String)>,
    /// The WebAuthn ceremony to run before submitting (`create` or `get`), and the route that
    /// issues its challenge.
    passkey: Option<(&'static str, String)>,
    is_disabled: bool,
    /// What follows the button, such as links that remove a filter.
    footer: Html,
}

impl From<Form> for Html {
    fn from(form: Form) -> Self {
        Self::render(form)
    }
}

impl Form {
    pub fn new(method: &'static str, action: String, button: impl Display) -> Self {
        Self { method, action, button: button.to_string(), ..Self::default() }
    }

    pub fn fields(mut self, fields: impl IntoIterator<Item = Field>) -> Self {
        self.fields.extend(fields);
        self
    }

    /// Prefills each field with the value at its path in `record`.
    pub fn prefill(mut self, record: impl Serialize) -> Self {
        let record = json!(record);
        for field in &mut self.fields {
            field.value = field.name.split('.').fold(&record, |value, name| &value[name]).clone();
        }
        self
    }

    /// Replaces the value of the field `name`.
    pub fn with_value(mut self, name: &str, value: impl Serialize) -> Self {
        for field in self.fields.iter_mut().filter(|field| field.name == name) {
            field.value = json!(value);
        }
        self
    }

    /// Shows each mistake beside the field that it names.
    pub fn with_mistakes(mut self, mistakes: &[Invalid]) -> Self {
        for field in &mut self.fields {
            if let Some(mistake) = mistakes.iter().find(|it| it.field == field.name) {
                field.mistake = format!("{} {}.", field.label, mistake.message);
            }
        }
        self
    }

    pub fn with_footer(self, footer: Html) -> Self {
        Self { footer, ..self }
    }

    pub fn has_field(&self, name: &str) -> bool {
        self.fields.iter().any(|field| field.name == name)
    }

    pub fn with_fixed_body(self, constant: Value) -> Self {
        Self { constant: Some(constant), ..self }
    }

    /// Puts the form into a dialog, which a button with this title opens.
    pub fn in_dialog(self, title: impl Display, words: &'static str) -> Self {
        Self { dialog: Some((title.to_string(), words)), ..self }
    }

    pub fn redirect_to(self, destination: String) -> Self {
        Self { destination, ..self }
    }

    /// After success, shows `pattern` once in a dialog, with its `{name}` placeholders filled in
    /// from the response.
    pub fn show_once(mut self, label: &'static str, pattern: impl Display) -> Self {
        self.secrets.push((label, pattern.to_string()));
        self
    }

    pub fn with_passkey(self, ceremony: &'static str, route: String) -> Self {
        Self { passkey: Some((ceremony, route)), ..self }
    }

    pub fn primary(self) -> Self {
        Self { button_class: "primary", ..self }
    }

    pub fn dangerous(self) -> Self {
        Self { button_class: "danger", ..self }
    }

    pub fn enabled(self, is_enabled: bool) -> Self {
        Self { is_disabled: !is_enabled, ..self }
    }
}

#[derive(Template, Default)]
#[template(path = "field.html")]
pub struct Field {
    /// Selects the input control, and how `pages.js` converts its value to JSON.
    kind: &'static str,
    name: &'static str,
    label: &'static str,
    hint: &'static str,
    value: Value,
    choices: Vec<Choice>,
    is_required: bool,
    suggest: Option<Suggest>,
    /// Whether `pages.js` replaces the names in it by ids before it is sent.
    sends_ids: bool,
    mistake: String,
}

str_enum! {
    /// What a field offers as the user types. The console's suggestions route finds them.
    Suggest {
        Agent = "agent",
        User = "user",
        Member = "member",
        Resource = "resource",
        Model = "model",
        Scope = "scope",
        Capability = "capability",
    }
}

struct Choice {
    value: Value,
    label: String,
    detail: Html,
}

macro_rules! kinds {
    ($($(#[$meta:meta])* $kind:ident),+) => {$(
        $(#[$meta])*
        pub fn $kind(name: &'static str, label: &'static str) -> Self {
            let kind = stringify!($kind);
            Self { kind, name, label, ..Self::default() }
        }
    )+};
}

impl Field {
    kinds!(
                text,
        prose,
        secret,
        /// A list whose items are separated by white space. Commas after an item are dropped. Any
        /// choices are offered as check boxes below it.
        list,
        /// A list with one item on each line.
        lines,
        hidden,
        number,
        flag,
        json,
        /// Sent in Unix milliseconds.
        instant,
        /// Sent in RFC 3339.
        date,
        select,
        radios,
        checks
    );

    pub fn hint(self, hint: &'static str) -> Self {
        Self { hint, ..self }
    }

    pub fn suggesting(self, what: Suggest) -> Self {
        Self { suggest: Some(what), ..self }
    }

    /// For a field that the API takes ids in, so that the user may give names.
    pub fn ids_of(self, what: Suggest) -> Self {
        Self { sends_ids: true, ..self.suggesting(what) }
    }

    pub fn scopes(name: &'static str, label: &'static str) -> Self {
        Self::list(name, label).suggesting(Suggest::Scope)
    }

    pub fn required(self) -> Self {
        Self { is_required: true, ..self }
    }

    pub fn value(self, value: impl Serialize) -> Self {
        Self { value: json!(value), ..self }
    }

    pub fn choice(self, value: impl Serialize, label: impl Display) -> Self {
        self.detailed_choice(value, label, Html::default())
    }

    pub fn detailed_choice(
        mut self,
        value: impl Serialize,
        label: impl Display,
        detail: Html,
    ) -> Self {
        self.choices.push(Choice { value: json!(value), label: label.to_string(), detail });
        self
    }

    /// Adds a choice for each value, using the value as its label.
    pub fn plain_choices(self, words: impl IntoIterator<Item = impl Serialize + Display>) -> Self {
        words.into_iter().fold(self, |field, word| field.choice(&word, &word))
    }

    fn is_chosen(&self, choice: &Choice) -> bool {
        self.value.as_array().map_or(self.value == choice.value, |all| all.contains(&choice.value))
    }

    fn is_list(&self) -> bool {
        matches!(self.kind, "list" | "lines")
    }

    /// A value from the URL that no choice has, which must still be seen.
    fn unlisted_value(&self) -> Option<&str> {
        self.value.as_str().filter(|_| !self.choices.iter().any(|choice| self.is_chosen(choice)))
    }

    fn shown(&self) -> String {
        match (&self.value, self.kind) {
            (value @ Value::Object(_), "json") => format!("{value:#}"),
            (Value::Array(items), _) => items.iter().map(plain).collect::<Vec<_>>().join("\n"),
            (value, _) => plain(value),
        }
    }
}

fn plain(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}
