//! Identity providers and workload platforms, each as a mock with its documented quirks, and set up
//! by its recipe in the docs.

mod browsers;
mod linking;
pub mod mock;
mod platforms;
mod recipes;

use crate::support::*;

/// The JSON body of the first `manage ROUTE '…'` command under a heading of a document.
fn recipe(document: &str, heading: &str, route: &str) -> String {
    let section = document.split_once(&format!("# {heading}\n")).unwrap().1;
    let body = section.split_once(&format!("{route} '")).unwrap().1;
    body[..=body.find("}'\n").unwrap()].to_owned()
}

pub async fn is_signed_in(browser: &Browser) -> bool {
    browser.open("/account").await.status == 200
}
