//! The components that every page is built from.
//!
//! Markup is written only in templates, which escape every value that is not already [`Html`]. User
//! input therefore cannot become markup on any page.

mod blocks;
mod chart;
mod form;
mod html;
mod page;

pub use self::blocks::{
    Branch, Facts, Section, SortLink, Table, Tile, selection_bar, steps, tiles, tree,
};
pub use self::chart::{CHART_HOURS, chart};
pub use self::form::{Field, Form, Suggest};
pub use self::html::*;
pub use self::page::{Link, Page};
