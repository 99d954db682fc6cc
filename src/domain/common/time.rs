//! Timestamps with millisecond precision.

use std::ops::{Add, Sub};

use serde::{Deserialize, Deserializer, Serialize, de};
use time::format_description::well_known::Rfc3339;
use time::{Duration, OffsetDateTime};

use super::text::schema;

/// Unix milliseconds between 1970 and the year 9999.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
pub struct Timestamp(i64);

impl Timestamp {
    pub const EPOCH: Self = Self(0);
    const MAX_MILLIS: i64 = 253_402_300_799_999;

    pub fn from_millis(millis: i64) -> Self {
        Self(millis.clamp(0, Self::MAX_MILLIS))
    }

    pub fn from_seconds(seconds: i64) -> Self {
        Self::from_millis(seconds.saturating_mul(1000))
    }

    pub fn parse_rfc3339(text: &str) -> Option<Self> {
        OffsetDateTime::parse(text, &Rfc3339).ok().map(Self::from)
    }

    /// Rejects input that is probably in seconds instead of milliseconds: a number that means 1973
    /// or later as seconds, but an earlier time as milliseconds. Not applied to stored values.
    pub fn reject_if_seconds(number: f64) -> Result<(), &'static str> {
        if (1e8..1e11).contains(&number) {
            return Err("looks like seconds, but times are Unix milliseconds; multiply it by 1000");
        }
        Ok(())
    }

    pub fn millis(self) -> i64 {
        self.0
    }

    pub fn seconds(self) -> i64 {
        self.0 / 1000
    }

    pub fn start_of_minute(self) -> Self {
        Self(self.0 - self.0 % 60_000)
    }

    /// Midnight in UTC.
    pub fn start_of_day(self) -> Self {
        Self(self.0 - self.0 % 86_400_000)
    }

    pub fn start_of_hour(self) -> Self {
        Self(self.0 - self.0 % 3_600_000)
    }

    /// The hour of the day in UTC.
    pub fn hour(self) -> u8 {
        OffsetDateTime::from(self).hour()
    }

    pub fn rfc3339(self) -> String {
        let formatted = OffsetDateTime::from(self).format(&Rfc3339);
        formatted.expect("RFC 3339 covers every year of a Timestamp")
    }
}

impl From<OffsetDateTime> for Timestamp {
    fn from(time: OffsetDateTime) -> Self {
        Self::from_millis(time.unix_timestamp() * 1000 + i64::from(time.millisecond()))
    }
}

impl From<Timestamp> for OffsetDateTime {
    fn from(time: Timestamp) -> Self {
        Self::UNIX_EPOCH + Duration::milliseconds(time.0)
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        let millis = i64::try_from(duration.whole_milliseconds()).unwrap_or(i64::MAX);
        Self::from_millis(self.0.saturating_add(millis))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        self + -duration
    }
}

impl Sub for Timestamp {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::milliseconds(self.0 - earlier.0)
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    /// Read as a float, because AuthPI's SDK sends `1781222400000.0`.
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        f64::deserialize(deserializer)
            .ok()
            .filter(|millis| (0.0..=Self::MAX_MILLIS as f64).contains(millis))
            .map(|millis| Self(millis as i64))
            .ok_or_else(|| de::Error::custom("must be a time in Unix milliseconds"))
    }
}

schema!(Timestamp, Integer, description(Some("Unix milliseconds.")));

/// When a record was created and last updated.
#[derive(Debug, Clone, Copy, Serialize, utoipa::ToSchema)]
#[schema(as = Stamps)]
pub struct Timestamps {
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
}

impl Timestamps {
    pub fn new(now: Timestamp) -> Self {
        Self { created_at: now, updated_at: now }
    }

    /// `updated_at` is the ETag, so it must increase even if the clock has not advanced.
    pub fn touch(&mut self, now: Timestamp) {
        self.updated_at = now.max(self.updated_at + Duration::MILLISECOND);
    }

    pub fn etag(self) -> String {
        format!("\"{}\"", self.updated_at.millis())
    }
}
