//! The figures of a status that add up over many pools.

use crate::{Mode, Reason, Status};

macro_rules! totals {
    (gauges: $($gauge:ident)+; counters: $($counter:ident)+;) => {
        #[derive(Clone, Copy, Debug, Default)]
        pub(super) struct Totals {
            $($gauge: usize,)+
            $($counter: u64,)+
            // Of these flags, how many pools have each.
            backpressure: usize,
            shedding: usize,
            waiting_for_budget: usize,
        }

        impl Totals {
            pub fn of(status: &Status) -> Self {
                Self {
                    $($gauge: status.$gauge,)+
                    $($counter: status.$counter,)+
                    backpressure: status.backpressure.is_some().into(),
                    shedding: status.shedding.into(),
                    waiting_for_budget: status.waits_for_budget.into(),
                }
            }

            /// What is left of a pool that has gone.
            pub fn counters(&self) -> Self {
                Self {
                    $($counter: self.$counter,)+
                    ..Self::default()
                }
            }

            pub fn add(&mut self, part: &Self) {
                self.replace(&Self::default(), part);
            }

            /// Swaps a part that was added earlier for its successor.
            pub fn replace(&mut self, old: &Self, new: &Self) {
                $(self.$gauge = self.$gauge + new.$gauge - old.$gauge;)+
                $(self.$counter = self.$counter + new.$counter - old.$counter;)+
                self.backpressure = self.backpressure + new.backpressure - old.backpressure;
                self.shedding = self.shedding + new.shedding - old.shedding;
                self.waiting_for_budget =
                    self.waiting_for_budget + new.waiting_for_budget - old.waiting_for_budget;
            }

            /// The status of an open keyed pool with these figures, and with no error.
            pub fn status(&self) -> Status {
                Status {
                    $($gauge: self.$gauge,)+
                    $($counter: self.$counter,)+
                    backpressure: (self.backpressure > 0).then(String::new),
                    shedding: self.shedding > 0,
                    waits_for_budget: self.waiting_for_budget > 0,
                    budget: None,
                    reason: Reason::KEYED,
                    mode: Mode::Keyed,
                    limit: None,
                    experiment: None,
                    warm: true,
                    closed: false,
                    creation_error: None,
                    last_error: None,
                }
            }
        }
    };
}

totals! {
    gauges: size idle in_use in_upkeep set_aside creating waiting target held_back
        min_capacity initial_capacity max_capacity;
    counters: acquired timeouts overloads created destroyed create_failures check_failures
        logs_dropped;
}
