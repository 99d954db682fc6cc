//! Tokens issued and refused, as a bar for each hour.

use askama::Template;
use time::Duration;

use super::html::{Html, grouped};
use crate::domain::Timestamp;

pub const CHART_HOURS: i64 = 48;

#[derive(Template)]
#[template(path = "chart.html")]
struct Chart {
    bars: Vec<Bar>,
    issued: i64,
    refused: i64,
    peak: i64,
}

struct Bar {
    hour: String,
    issued: i64,
    refused: i64,
}

impl Chart {
    /// A bar's height, as a percentage of the chart's. A nonzero count is always tall enough to
    /// see.
    fn height(&self, count: &i64) -> f64 {
        if *count == 0 { 0.0 } else { (*count as f64 * 98.0 / self.peak as f64).max(1.5) }
    }
}

/// Each entry of `counts` is an hour, the tokens issued and the requests refused. Entries for the
/// same hour are summed.
pub fn chart(counts: &[(Timestamp, i64, i64)], now: Timestamp) -> Html {
    let bar = |hours_ago| {
        let hour = now.start_of_hour() - Duration::hours(hours_ago);
        let own = || counts.iter().filter(|count| count.0 == hour);
        Bar {
            hour: hour.rfc3339(),
            issued: own().map(|it| it.1).sum(),
            refused: own().map(|it| it.2).sum(),
        }
    };
    let bars: Vec<_> = (0..CHART_HOURS).rev().map(bar).collect();
    Html::render(Chart {
        issued: bars.iter().map(|bar| bar.issued).sum(),
        refused: bars.iter().map(|bar| bar.refused).sum(),
        peak: bars.iter().map(|bar| bar.issued + bar.refused).max().unwrap_or(0),
        bars,
    })
}
