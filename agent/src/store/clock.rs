//! The clock behind [`Moment`]: the system's monotonic one, continued across reboots.
//!
//! Stored deadlines therefore keep their meaning, and setting the wall clock moves none of them.

use serde::{Deserialize, Serialize};

use crate::model::Moment;
use crate::platform::{boot_id, monotonic_millis};

#[derive(Clone, Copy)]
pub struct Clock {
    offset: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Saved {
    boot: String,
    offset: u64,
    last: Moment,
}

impl Clock {
    pub fn resume(saved: Option<&Saved>) -> Self {
        let from = |moment: u64| moment.wrapping_sub(monotonic_millis());
        let offset = match saved {
            Some(saved) if saved.boot == boot_id() => saved.offset,
            Some(saved) => from(saved.last.0 + 1),
            // Ahead of whatever a lost database had counted to.
            None => from(u64::try_from(jiff::Timestamp::now().as_millisecond()).unwrap_or(0)),
        };
        Self { offset }
    }

    pub fn now(self) -> Moment {
        Moment(monotonic_millis().wrapping_add(self.offset))
    }

    pub fn saved(self) -> Saved {
        Saved { boot: boot_id().to_owned(), offset: self.offset, last: self.now() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_a_reboot_it_goes_on_from_where_it_was() {
        let clock = Clock::resume(Some(&Saved { boot: "another".into(), offset: 99, last: Moment(5000) }));
        assert!((5001..65_000).contains(&clock.now().0));
        assert_eq!(Clock::resume(Some(&clock.saved())).offset, clock.offset);
    }
}
