//! The few components that every page is put together from.
//!
//! Markup is written only in templates, which escape whatever they are given unless it is already
//! [`Html`]. So users' text cannot become markup, whichever page shows it.

mod blocks;
mod chart;
mod form;
mod html;
mod page;

pub use self::blocks::{Branch, Facts, Section, Table, Tile, tiles, tree};
pub use self::chart::{CHART_HOURS, chart};
pub use self::form::{Field, Form};
pub use self::html::*;
pub use self::page::{Link, Page};
