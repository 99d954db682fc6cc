//! The `--since` and `--until` flags.

use clap::Args;
use time::Duration;

use crate::domain::Timestamp;

const FORMS: &str = "use a span such as 15m, 2h or 7d; a time in UTC such as 14:05, 2027-01-15 or \
                     \"2027-01-15 14:05\"; or one with its zone, such as 2027-01-15T14:05+01:00";

#[derive(Args)]
pub struct TimeRange {
    /// From this time: 15m, 2h or 7d ago; 14:05 or "2027-01-15 14:05" in UTC; or RFC 3339
    #[arg(long, value_name = "TIME")]
    since: Option<String>,
    /// Up to this time, which is left out
    #[arg(long, value_name = "TIME")]
    until: Option<String>,
}

impl TimeRange {
    pub fn resolve(
        &self,
        now: Timestamp,
    ) -> anyhow::Result<(Option<Timestamp>, Option<Timestamp>)> {
        let read = |flag, text: &Option<String>| {
            let mistake = |text| anyhow::anyhow!("{flag} {text:?} is not a time; {FORMS}");
            text.as_ref().map(|text| parse(text, now).ok_or_else(|| mistake(text))).transpose()
        };
        let (since, until) = (read("--since", &self.since)?, read("--until", &self.until)?);
        anyhow::ensure!(
            since.is_none_or(|since| since <= now),
            "--since is in the future; it is now {}",
            now.rfc3339()
        );
        if let Some((since, until)) = since.zip(until) {
            anyhow::ensure!(since < until, "--since must be earlier than --until");
        }
        Ok((since, until))
    }
}

fn parse(text: &str, now: Timestamp) -> Option<Timestamp> {
    let text = text.trim();
    let units = [('s', 1), ('m', 60), ('h', 3600), ('d', 86_400)];
    let span = |(unit, seconds): (char, i64)| {
        Some(Duration::seconds(i64::from(text.strip_suffix(unit)?.parse::<u32>().ok()?) * seconds))
    };
    if let Some(span) = units.into_iter().find_map(span) {
        return Some(now - span);
    }
    let today = now.rfc3339();
    let (date, time) = match text.split_once(['T', ' ']) {
        Some(both) => both,
        None if text.contains(':') => (&today[..10], text),
        None => (text, "00:00"),
    };
    let (clock, zone) = time.find(['Z', '+', '-']).map_or((time, "Z"), |at| time.split_at(at));
    let seconds = if clock.matches(':').count() == 1 { ":00" } else { "" };
    Timestamp::parse_rfc3339(&format!("{date}T{clock}{seconds}{zone}"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::domain::samples::seeded_config;

    #[test]
    fn every_form_names_the_same_moment() {
        let at = |text| Timestamp::parse_rfc3339(text).unwrap();
        let (now, then) = (at("2027-01-15T16:05:00Z"), at("2027-01-15T14:05:00Z"));
        for text in
            ["2h", "120m", "14:05", "15:05+01:00", "2027-01-15 14:05", "2027-01-15T09:05:00-05:00"]
        {
            assert_eq!(parse(text, now), Some(then), "{text}");
        }
        assert_eq!(parse("2027-01-15", now), Some(now.start_of_day()));
        for text in ["", "2", "-2h", "yesterday", "25:00", "2027-02-30"] {
            assert_eq!(parse(text, now), None, "{text}");
        }
    }

    proptest! {
        #![proptest_config(seeded_config())]

        #[test]
        fn a_printed_time_is_read_back_and_noise_does_not_panic(
            millis in 0..4_000_000_000_000_i64,
            noise in "[0-9smhdTZ :+é-]{0,24}",
        ) {
            let at = Timestamp::from_millis(millis);
            prop_assert_eq!(parse(&at.rfc3339(), Timestamp::EPOCH), Some(at));
            parse(&noise, at);
        }
    }
}
