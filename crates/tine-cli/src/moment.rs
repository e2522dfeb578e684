//! Reading a moment as people type it: a date, a time of day, both, or an age.

use std::time::SystemTime;

use jiff::{
    Timestamp, Zoned,
    civil::{DateTime, Time},
};

const ADVICE: &str = "give a time such as 14:05, '2026-03-01 14:05', 'yesterday 9:30' or 2026-03-01T14:05Z, or an age such as 15m";

/// A time without a zone is local.
pub fn moment(text: &str) -> Result<SystemTime, &'static str> {
    parse(text, &Zoned::now()).map(SystemTime::from).ok_or(ADVICE)
}

fn parse(text: &str, now: &Zoned) -> Option<Timestamp> {
    let text = text.trim().to_ascii_lowercase();
    if text == "now" {
        return Some(now.timestamp());
    }
    if let Some(seconds) = text.strip_prefix('@') {
        return Timestamp::from_second(seconds.parse().ok()?).ok();
    }
    if let Ok(age) = humantime::parse_duration(text.trim_start_matches('-').trim_end_matches("ago")) {
        return Some(now.timestamp().checked_sub(age).unwrap_or(Timestamp::MIN));
    }
    if let Ok(with_offset) = text.parse() {
        return Some(with_offset);
    }
    let (text, now) = match text.strip_suffix("utc").or_else(|| text.strip_suffix('z')) {
        Some(text) => (text.trim(), &now.with_time_zone(jiff::tz::TimeZone::UTC)),
        None => (&text[..], now),
    };
    Some(now.time_zone().to_zoned(on_the_calendar(text, now)?).ok()?.timestamp())
}

/// A day, a time of day, or both. A day alone means its start, and a time alone is today's.
fn on_the_calendar(text: &str, now: &Zoned) -> Option<DateTime> {
    if let Some(time) = time_of_day(text) {
        return Some(now.date().to_datetime(time));
    }
    let (day, time) = text.split_once(' ').unwrap_or((text, "0:00"));
    let day = match day {
        "today" => now.date(),
        "yesterday" => now.date().yesterday().ok()?,
        _ if day.contains('t') => return text.parse().ok(),
        _ => day.replace('/', "-").parse().ok()?,
    };
    Some(day.to_datetime(time_of_day(time.trim())?))
}

/// Such as `9:30`, `14:05:30.5` or `2pm`.
fn time_of_day(text: &str) -> Option<Time> {
    let text = text.replace(' ', "");
    ["%H:%M", "%H:%M:%S%.f", "%I%P", "%I:%M%P"].into_iter().find_map(|form| Time::strptime(form, &text).ok())
}

#[cfg(test)]
mod tests {
    use jiff::tz::{TimeZone, offset};

    use super::*;

    #[test]
    fn times_are_read_as_people_type_them() {
        let now = "2026-03-10T12:00Z".parse::<Timestamp>().unwrap().to_zoned(TimeZone::fixed(offset(2)));
        for (text, expected) in [
            ("now", "2026-03-10T12:00Z"),
            ("15m", "2026-03-10T11:45Z"),
            ("-15m", "2026-03-10T11:45Z"),
            ("2 hours ago", "2026-03-10T10:00Z"),
            ("1d 12h", "2026-03-09T00:00Z"),
            (" 13:05 ", "2026-03-10T11:05Z"),
            ("9:30:15", "2026-03-10T07:30:15Z"),
            ("1 PM", "2026-03-10T11:00Z"),
            ("1:05pm", "2026-03-10T11:05Z"),
            ("11:05 UTC", "2026-03-10T11:05Z"),
            ("today", "2026-03-09T22:00Z"),
            ("Yesterday 9:30", "2026-03-09T07:30Z"),
            ("2026-03-01", "2026-02-28T22:00Z"),
            ("2026/03/01 14:05", "2026-03-01T12:05Z"),
            ("2026-03-01T14:05:01.5", "2026-03-01T12:05:01.5Z"),
            ("2026-03-01 14:05Z", "2026-03-01T14:05Z"),
            ("2026-03-01T14:05:00.123+01:00", "2026-03-01T13:05:00.123Z"),
            ("@1772373900", "2026-03-01T14:05Z"),
        ] {
            assert_eq!(parse(text, &now), expected.parse().ok(), "{text}");
        }
        for text in ["", "15", "25:00", "03/01/2026", "2026-02-30", "2026-03-01 noon", "soon"] {
            assert_eq!(parse(text, &now), None, "{text}");
        }
    }
}
