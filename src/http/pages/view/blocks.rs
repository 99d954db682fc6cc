//! Sections, and the tables, lists and trees inside them.

use askama::Template;

use super::html::Html;

macro_rules! components {
    ($($name:ident),+) => {$(
        impl From<$name> for Html {
            fn from(component: $name) -> Self {
                Self::render(component)
            }
        }
    )+};
}

components!(Section, Table, Facts);

#[derive(Template)]
#[template(path = "section.html")]
pub struct Section {
    title: &'static str,
    note: String,
    actions: Html,
    body: Html,
}

impl Section {
    pub fn new(title: &'static str, body: impl Into<Html>) -> Self {
        Self { title, note: String::new(), actions: Html::default(), body: body.into() }
    }

    pub fn untitled(body: impl Into<Html>) -> Self {
        Self::new("", body)
    }

    pub fn note(self, note: impl Into<String>) -> Self {
        Self { note: note.into(), ..self }
    }

    pub fn actions(self, actions: impl Into<Html>) -> Self {
        Self { actions: actions.into(), ..self }
    }
}

#[derive(Template)]
#[template(path = "table.html")]
pub struct Table {
    /// A column without a heading holds buttons.
    headings: &'static [&'static str],
    rows: Vec<Vec<Html>>,
    when_empty: &'static str,
    /// The label and target of a link to more rows.
    more: Option<(&'static str, String)>,
    sort_links: Vec<SortLink>,
    /// The id and name of each row's record, if the rows have check boxes.
    selectable: Vec<(String, String)>,
}

/// Makes a column's heading a link that sorts the list.
pub struct SortLink {
    pub heading: &'static str,
    pub href: String,
    /// `ascending` or `descending`, if the list is sorted by this column now.
    pub order: Option<&'static str>,
}

impl Table {
    pub fn new(
        headings: &'static [&'static str],
        rows: impl IntoIterator<Item = Vec<Html>>,
    ) -> Self {
        let (rows, (more, sort_links, selectable)) =
            (rows.into_iter().collect(), Default::default());
        Self { headings, rows, when_empty: "None.", more, sort_links, selectable }
    }

    pub fn with_sort_links(self, sort_links: Vec<SortLink>) -> Self {
        Self { sort_links, ..self }
    }

    /// Gives each row a check box for a [`selection_bar`], given its record's id and name.
    pub fn selectable(self, records: impl IntoIterator<Item = (String, String)>) -> Self {
        Self { selectable: records.into_iter().collect(), ..self }
    }

    fn record(&self, row: &usize) -> Option<&(String, String)> {
        self.selectable.get(*row)
    }

    fn sort_link(&self, heading: &str) -> Option<&SortLink> {
        self.sort_links.iter().find(|link| link.heading == heading)
    }

    /// Sets the text that replaces a table with no rows. It should tell the user what to do next.
    pub fn empty_text(self, when_empty: &'static str) -> Self {
        Self { when_empty, ..self }
    }

    pub fn with_next_page(self, next_page: Option<String>) -> Self {
        Self { more: next_page.map(|href| ("Next page", href)), ..self }
    }

    /// For a table that shows only the start of another page's list.
    pub fn with_rest_at(self, list: Option<String>) -> Self {
        Self { more: list.map(|href| ("See all", href)), ..self }
    }
}

/// The forms that act on a table's checked rows. `all` offers every match of the list instead: its
/// label, and the filter that is then sent in place of the ids.
pub fn selection_bar(all: Option<(String, serde_json::Value)>, forms: Html) -> Html {
    #[derive(Template)]
    #[template(path = "selection.html")]
    struct SelectionBar {
        all: Option<(String, serde_json::Value)>,
        forms: Html,
    }
    Html::render(SelectionBar { all, forms })
}

/// A numbered list of things to do, each with whether it is done.
pub fn steps(steps: Vec<(bool, Html)>) -> Html {
    #[derive(Template)]
    #[template(path = "steps.html")]
    struct Steps(Vec<(bool, Html)>);
    Html::render(Steps(steps))
}

/// A definition list of labels and values.
#[derive(Template, Default)]
#[template(
    ext = "html",
    source = "<dl>{% for (term, value) in self.0 %}<dt>{{ term }}</dt><dd>{{ value }}</dd>{% endfor %}</dl>"
)]
pub struct Facts(Vec<(Html, Html)>);

impl Facts {
    pub fn item(mut self, term: impl Into<Html>, value: impl Into<Html>) -> Self {
        self.0.push((term.into(), value.into()));
        self
    }

    pub fn optional_item(self, term: &'static str, value: Option<impl Into<Html>>) -> Self {
        match value {
            Some(value) => self.item(term, value),
            None => self,
        }
    }
}

/// A count of items that need attention, with a link to their list.
pub struct Tile {
    pub label: &'static str,
    pub count: String,
    pub href: String,
}

pub fn tiles(tiles: Vec<Tile>) -> Html {
    #[derive(Template)]
    #[template(path = "tiles.html")]
    struct Tiles(Vec<Tile>);
    Html::render(Tiles(tiles))
}

pub struct Branch {
    pub label: Html,
    pub action: Html,
    /// The children, as a nested [`tree`].
    pub below: Html,
}

pub fn tree(branches: Vec<Branch>) -> Html {
    #[derive(Template)]
    #[template(path = "tree.html")]
    struct Tree(Vec<Branch>);
    if branches.is_empty() { Html::default() } else { Html::render(Tree(branches)) }
}
