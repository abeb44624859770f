//! The records, and their text. `docs/budget-format.md` is the specification.

use super::timing::StoreTime;

pub(super) const VERSION: u64 = 1;

pub(super) const HEADER_KEY: &str = "header";
pub(super) const REBALANCER_KEY: &str = "rebalancer";
pub(super) const REPORT_PREFIX: &str = "report:";
pub(super) const GRANT_PREFIX: &str = "grant:";

/// A number of permits or callers. It is narrow so that no sum over a fleet overflows a `u64`.
pub(super) type Count = u32;

/// The state of the whole budget. Each rebalance replaces it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Header {
    /// Tells this header from one that the store has lost.
    pub created: StoreTime,
    pub rebalanced: StoreTime,
    /// When the store was last found to be new, back, or missing data.
    pub resumed: StoreTime,
    /// Whether it has granted nothing since.
    pub recovering: bool,
    /// How many members have a pool or an item.
    pub members: u64,
    /// The smallest of their totals.
    pub total: Count,
}

/// What a member says of itself at each renewal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Report {
    /// Rises when the member stops trusting the grants made so far.
    pub term: u64,
    /// The `issued` of the grant that it follows, or zero.
    pub follows: StoreTime,
    /// If it has seen the store lose data, how many members there were before.
    pub lost: u64,
    pub total: Count,
    pub pools: Count,
    /// What it may grow to.
    pub limit: Count,
    pub held: Count,
    /// What its callers and minimums need.
    pub demand: Count,
    /// What its pools would keep if there were no budget.
    pub target: Count,
    /// How many callers wait for a permit.
    pub waiting: Count,
}

/// What a member has been given.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Grant {
    /// The term of the report that this answers.
    pub term: u64,
    /// When `term` or `permits` last changed.
    pub issued: StoreTime,
    pub permits: Count,
    /// What it is to have once others have let go.
    pub share: Count,
    /// The most that it can be holding, under this grant or an earlier one.
    pub reserved: Count,
    /// When it joined, or last went from no permit to some or back.
    pub since: StoreTime,
}

impl Report {
    /// The most that the member can hold until it follows another grant.
    pub(super) fn claim(&self) -> Count {
        self.limit.max(self.held)
    }

    pub(super) fn is_active(&self) -> bool {
        self.pools > 0 || self.held > 0
    }
}

/// A record of a version that this release does not know.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "the budget is stored in format version {0}, and this release of ringpool knows only version \
     {VERSION}: upgrade it, or delete the budget from the store once no later release uses it"
)]
pub(super) struct LaterVersion(pub u64);

/// A value of the form `v1 name=number name=number`.
pub(super) trait Record: Sized {
    fn encode(&self) -> String;

    /// Returns `None` if the text is damaged. Unknown fields are ignored.
    fn decode(text: &str) -> Result<Option<Self>, LaterVersion>;
}

trait Field: Sized {
    fn to_number(self) -> u64;
    fn from_number(number: u64) -> Option<Self>;
}

macro_rules! integer_fields {
    ($($integer:ty),+) => {$(
        impl Field for $integer {
            fn to_number(self) -> u64 {
                self.into()
            }

            fn from_number(number: u64) -> Option<Self> {
                number.try_into().ok()
            }
        }
    )+};
}

integer_fields!(u32, u64);

impl Field for bool {
    fn to_number(self) -> u64 {
        self.into()
    }

    fn from_number(number: u64) -> Option<Self> {
        Some(number != 0)
    }
}

impl Field for StoreTime {
    fn to_number(self) -> u64 {
        self.0
    }

    fn from_number(number: u64) -> Option<Self> {
        Some(Self(number))
    }
}

macro_rules! record {
    ($record:ident: $($field:ident),+) => {
        impl Record for $record {
            fn encode(&self) -> String {
                format!(
                    concat!("v{}", $(" ", stringify!($field), "={}"),+),
                    VERSION,
                    $(self.$field.to_number()),+
                )
            }

            fn decode(text: &str) -> Result<Option<Self>, LaterVersion> {
                let Some(fields) = strip_version(text)? else {
                    return Ok(None);
                };
                $(let mut $field = None;)+
                for (name, number) in fields.split(' ').filter_map(|field| field.split_once('=')) {
                    match name {
                        $(stringify!($field) => {
                            $field = number.parse().ok().and_then(Field::from_number);
                        })+
                        _ => {}
                    }
                }
                let complete = || Some(Self { $($field: $field?),+ });
                Ok(complete())
            }
        }
    };
}

record!(Header: created, rebalanced, resumed, recovering, members, total);
record!(Report: term, follows, lost, total, pools, limit, held, demand, target, waiting);
record!(Grant: term, issued, permits, share, reserved, since);

fn strip_version(text: &str) -> Result<Option<&str>, LaterVersion> {
    let (version, fields) = text.split_once(' ').unwrap_or((text, ""));
    match version.strip_prefix('v').map(str::parse) {
        Some(Ok(VERSION)) => Ok(Some(fields)),
        Some(Ok(version)) if version > VERSION => Err(LaterVersion(version)),
        _ => Ok(None),
    }
}
