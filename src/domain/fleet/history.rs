//! An agent's last 30 days of activity, as the trust score and the anomaly rules see them.
//!
//! Hours that can no longer change are kept in a summary, at about one byte each. So the history is
//! exact, but only the last few hours need to be read row by row.

use time::Duration;

use crate::domain::Timestamp;
use crate::domain::common::id::AgentId;

pub const HISTORY_WINDOW: Duration = Duration::days(30);
/// How long after its end an hour may still get counts, as from a node that could not flush.
const SETTLING_TIME: Duration = Duration::HOUR;
const SECONDS_PER_HOUR: i64 = 3600;

/// An agent's totals over the last 30 days.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct ActivityHistory {
    pub issued: i64,
    pub overreached: i64,
    pub failed: i64,
    /// The number of UTC days on which the agent was issued a token.
    pub active_days: i64,
    /// Bit `h` is set if the agent was issued a token during UTC hour `h` of any day. The current
    /// hour is excluded.
    pub usual_hours: i32,
    /// The most tokens issued to the agent in one hour. The current hour is excluded.
    pub busiest_hour: i64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct HourlyCounts {
    /// Whole hours since 1970.
    pub hour: i64,
    pub issued: i64,
    pub overreached: i64,
    pub failed: i64,
}

/// An agent's summary, and the hours that follow it, oldest first.
#[derive(Debug, Default)]
pub struct StoredHistory {
    pub summary: Vec<u8>,
    pub later_hours: Vec<HourlyCounts>,
}

impl StoredHistory {
    pub fn totals(&self, now: Timestamp) -> ActivityHistory {
        let (mut totals, mut last_day, this_hour) =
            (ActivityHistory::default(), None, hour_number(now));
        // `for_each` runs a chain of iterators much faster than a `for` loop does.
        self.hours(now).for_each(|counts| {
            totals.issued += counts.issued;
            totals.overreached += counts.overreached;
            totals.failed += counts.failed;
            if counts.issued > 0 {
                let day = Some(counts.hour / 24);
                totals.active_days += i64::from(std::mem::replace(&mut last_day, day) != day);
            }
            if counts.issued > 0 && counts.hour < this_hour {
                totals.usual_hours |= 1 << (counts.hour % 24);
                totals.busiest_hour = totals.busiest_hour.max(counts.issued);
            }
        });
        totals
    }

    pub fn has_hours_to_summarize(&self, agent: AgentId, now: Timestamp) -> bool {
        // Each agent's turn comes at its own minute, so that a fleet's summaries are not all due at once.
        let delay = Duration::seconds((agent.0.as_u128() % SECONDS_PER_HOUR as u128) as i64);
        let settled = hour_number(settled_before(now - delay));
        self.later_hours.first().is_some_and(|counts| counts.hour < settled)
    }

    /// A new summary, of the hours before [`settled_before`].
    pub fn summarize(&self, now: Timestamp) -> Vec<u8> {
        let settled = hour_number(settled_before(now));
        pack(self.hours(now).take_while(|counts| counts.hour < settled))
    }

    fn hours(&self, now: Timestamp) -> impl Iterator<Item = HourlyCounts> {
        let start = (now - HISTORY_WINDOW).millis();
        let all = unpack(&self.summary).chain(self.later_hours.iter().copied());
        all.filter(move |counts| counts.hour * SECONDS_PER_HOUR * 1000 >= start)
    }
}

/// The hours before this time may be in a summary.
pub fn settled_before(now: Timestamp) -> Timestamp {
    (now - SETTLING_TIME).start_of_hour()
}

pub fn hour_number(at: Timestamp) -> i64 {
    at.seconds() / SECONDS_PER_HOUR
}

/// Writes each hour as LEB128 numbers. The first is twice its issued tokens, plus one if three more
/// follow: the hours skipped since the previous entry, and its overreached and failed requests.
fn pack(hours: impl Iterator<Item = HourlyCounts>) -> Vec<u8> {
    let (mut bytes, mut next_hour) = (Vec::new(), 0);
    for HourlyCounts { hour, issued, overreached, failed } in hours {
        let details = [hour - next_hour, overreached, failed];
        let details = if details == [0; 3] { &[][..] } else { &details };
        for &(mut number) in [2 * issued + i64::from(!details.is_empty())].iter().chain(details) {
            while number >= 0x80 {
                bytes.push(number as u8 | 0x80);
                number >>= 7;
            }
            bytes.push(number as u8);
        }
        next_hour = hour + 1;
    }
    bytes
}

fn unpack(bytes: &[u8]) -> impl Iterator<Item = HourlyCounts> {
    let (mut bytes, mut next_hour) = (bytes.iter(), 0);
    let mut read = move || {
        let mut number = 0;
        for shift in (0..63).step_by(7) {
            let byte = *bytes.next()?;
            number |= i64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                break;
            }
        }
        Some(number)
    };
    std::iter::from_fn(move || {
        let first = read()?;
        let [skipped, overreached, failed] =
            if first % 2 == 1 { [read()?, read()?, read()?] } else { [0; 3] };
        let hour = next_hour + skipped;
        next_hour = hour + 1;
        Some(HourlyCounts { hour, issued: first / 2, overreached, failed })
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::domain::samples::{NOW, seeded_config};

    fn hours_ago(ago: i64, [issued, overreached, failed]: [i64; 3]) -> HourlyCounts {
        HourlyCounts { hour: hour_number(*NOW) - ago, issued, overreached, failed }
    }

    #[test]
    fn a_steady_month_takes_a_byte_an_hour() {
        let later_hours = (0..720).rev().map(|ago| hours_ago(ago, [12, 0, 0])).collect();
        let stored = StoredHistory { summary: Vec::new(), later_hours };
        assert!(stored.summarize(*NOW).len() < 725);
        let totals = stored.totals(*NOW);
        assert_eq!(
            (totals.issued, totals.busiest_hour, totals.usual_hours),
            (720 * 12, 12, (1 << 24) - 1)
        );
    }

    proptest! {
        #![proptest_config(seeded_config())]

        #[test]
        fn a_summary_changes_no_total_at_any_later_time(
            counts in prop::collection::btree_map(0..800i64, prop::array::uniform3(prop_oneof![Just(0), 0..200i64, 0..1i64 << 40]), 0..60),
            minutes_later in 0..50_000i64,
        ) {
            let later_hours: Vec<_> = counts.iter().rev().map(|(&ago, &counts)| hours_ago(ago, counts)).collect();
            let rest = later_hours.iter().filter(|it| it.hour >= hour_number(settled_before(*NOW))).copied().collect();
            let plain = StoredHistory { summary: Vec::new(), later_hours };
            let summarized = StoredHistory { summary: plain.summarize(*NOW), later_hours: rest };
            let then = *NOW + Duration::minutes(minutes_later);
            prop_assert_eq!(summarized.totals(then), plain.totals(then));
        }
    }
}
