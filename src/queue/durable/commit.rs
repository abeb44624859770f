//! Group commit: one writer syncs for all who wrote before it began.

use parking_lot::MutexGuard;

use super::builder::SyncMode;
use super::error::Result;
use super::store::{Store, WriterGuard};

#[derive(Default)]
pub(super) struct Rounds {
    /// Writes made since opening, and how many of them a finished round has covered.
    written: u64,
    synced: u64,
    under_way: bool,
}

impl Rounds {
    pub fn note_write(&mut self) {
        self.written += 1;
    }
}

impl Store {
    /// Returns once every write so far is on the disk. Unlocks `writer` meanwhile.
    pub fn await_sync(&self, writer: &mut WriterGuard) -> Result<()> {
        let needed = writer.rounds.written;
        while writer.rounds.synced < needed {
            self.dir.check()?;
            if writer.rounds.under_way {
                self.round_ended.wait(writer);
            } else {
                writer.rounds.under_way = true;
                let outcome = self.lead_round(writer);
                writer.rounds.under_way = false;
                self.round_ended.notify_all();
                outcome?;
            }
        }
        Ok(())
    }

    fn lead_round(&self, writer: &mut WriterGuard) -> Result<()> {
        let written = writer.rounds.written;
        let outcome = writer.log.begin_sync().and_then(|round| {
            MutexGuard::unlocked(writer, || {
                let mut files = round.files.iter();
                files.try_for_each(|file| self.dir.sync_file(file))
            })?;
            // The kernel reports an error once, maybe to a sync that ran beside this one.
            self.dir.check()?;
            writer.log.end_sync(&round);
            writer.rounds.synced = written;
            self.line.lock().stats.syncs += 1;
            Ok(())
        });
        // In this mode the unsynced pushes are about to be refused, so they should not come back.
        if outcome.is_err()
            && self.settings.sync_mode == SyncMode::EveryWrite
            && writer.lock.is_some()
        {
            // The queue is poisoned either way, and its error says that they might.
            let _ = writer.log.withdraw_unsynced();
        }
        self.dir.vital(outcome)
    }
}
