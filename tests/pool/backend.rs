//! A backend that keeps its own books, and misbehaves on request.

use std::panic::resume_unwind;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use ringpool::{BoxError, Builder, Manager, async_trait};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    Create,
    Check,
    Reset,
    Destroy,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Act {
    #[default]
    Succeed,
    /// Succeeds after this long.
    Take(Duration),
    Fail,
    /// Fails after this long for each call under way, as if they took turns on one connection.
    FailInTurn(Duration),
    Hang,
    Panic,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("the backend refused a {0:?}")]
pub struct Refused(pub Call);

#[derive(Clone, Default)]
pub struct Backend(Arc<Mutex<Books>>);

#[derive(Default)]
pub struct Books {
    /// Items that exist or are being created.
    pub live: usize,
    pub most_live: usize,
    /// Also the id of the newest item.
    pub created: usize,
    /// Items that were dropped without having been given to `destroy`.
    pub dropped: usize,
    /// Creates are refused while more than this many items are live.
    pub admits: Option<usize>,
    pub backpressure: Option<String>,
    pub refusals_are_permanent: bool,
    pub can_be_locked_out: bool,
    pub check_before_acquire: bool,
    lanes: [Lane; 4],
    server: Arc<Mutex<Server>>,
}

/// Counts the live items of several backends.
#[derive(Default)]
struct Server {
    live: usize,
    most_live: usize,
}

/// A pool sleeps sooner if its manager has no `backpressure` to be polled.
pub struct WithoutBackpressure(Backend);

#[derive(Default)]
struct Lane {
    act: Act,
    /// Items newer than this are spared the act.
    last_affected: Option<usize>,
    calls: usize,
    under_way: usize,
    most_under_way: usize,
}

pub struct Item {
    pub id: usize,
    pub broken: bool,
    pub dirty: bool,
    pub checks: usize,
    pub panics_in: Option<Trap>,
    destroyed: bool,
    seat: Seat,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trap {
    IsBroken,
    NeedsReset,
    Destructor,
}

/// A place at the backend, from the start of a create until the item is gone.
struct Seat(Backend);

struct UnderWay<'a>(&'a Backend, Call);

/// Panics without the panic hook, whose output would bury that of a real failure.
pub fn blow_up() -> ! {
    resume_unwind(Box::new("a planned panic"))
}

impl Backend {
    pub fn new() -> Self {
        crate::support::prepare_process();
        Self::default()
    }

    pub fn on_same_server(&self) -> Self {
        let other = Self::new();
        other.books().server = Arc::clone(&self.books().server);
        other
    }

    pub fn most_on_server(&self) -> usize {
        self.books().server.lock().most_live
    }

    pub fn without_backpressure(&self) -> WithoutBackpressure {
        WithoutBackpressure(self.clone())
    }

    pub fn builder(&self) -> Builder<Item> {
        crate::support::repeatable("test").manager(self.clone())
    }

    pub fn books(&self) -> MutexGuard<'_, Books> {
        self.0.lock()
    }

    pub fn live(&self) -> usize {
        self.books().live
    }

    pub fn created(&self) -> usize {
        self.books().created
    }

    pub fn calls(&self, call: Call) -> usize {
        self.books().lane(call).calls
    }

    pub fn under_way(&self, call: Call) -> usize {
        self.books().lane(call).under_way
    }

    /// The most calls under way at once since this was last asked.
    pub fn take_most_at_once(&self, call: Call) -> usize {
        let mut books = self.books();
        let lane = books.lane(call);
        std::mem::replace(&mut lane.most_under_way, lane.under_way)
    }

    /// Decides what calls that begin from now on will do.
    pub fn plan(&self, call: Call, act: Act) {
        let mut books = self.books();
        let lane = books.lane(call);
        (lane.act, lane.last_affected) = (act, None);
    }

    /// Like [`plan`](Self::plan), but items made later work.
    pub fn plan_for_existing(&self, call: Call, act: Act) {
        let mut books = self.books();
        let newest = books.created;
        let lane = books.lane(call);
        (lane.act, lane.last_affected) = (act, Some(newest));
    }

    pub fn heal(&self) {
        let mut books = self.books();
        (books.admits, books.backpressure) = (None, None);
        for lane in &mut books.lanes {
            lane.act = Act::Succeed;
        }
    }

    /// Takes an item off the books, as if it had been dropped.
    pub fn disown(&self, item: &mut Item) {
        item.seat = Seat::take(&Self::default());
        self.books().dropped += 1;
    }

    #[track_caller]
    pub fn assert_each_item_destroyed_once(&self, detached: usize) {
        let mut books = self.books();
        assert_eq!(books.live, 0, "items still alive");
        assert_eq!(books.dropped, detached, "items never given to `destroy`");
        assert_eq!(books.lane(Call::Destroy).calls + detached, books.created);
    }

    async fn perform(&self, call: Call, id: usize) -> Result<(), BoxError> {
        let act = self.books().lane(call).begin(id);
        let _under_way = UnderWay(self, call);
        match act {
            Act::Succeed => {}
            Act::Take(time) => tokio::time::sleep(time).await,
            Act::Fail => return Err(Refused(call).into()),
            Act::FailInTurn(time) => {
                tokio::time::sleep(time * self.under_way(call) as u32).await;
                return Err(Refused(call).into());
            }
            Act::Hang => std::future::pending().await,
            Act::Panic => blow_up(),
        }
        Ok(())
    }
}

impl Books {
    fn lane(&mut self, call: Call) -> &mut Lane {
        &mut self.lanes[call as usize]
    }
}

impl Lane {
    fn begin(&mut self, id: usize) -> Act {
        self.calls += 1;
        self.under_way += 1;
        self.most_under_way = self.most_under_way.max(self.under_way);
        match self.last_affected {
            Some(last) if id > last => Act::Succeed,
            _ => self.act,
        }
    }
}

#[async_trait]
impl Manager for Backend {
    type Item = Item;

    async fn create(&self) -> Result<Item, BoxError> {
        let seat = Seat::take(self);
        self.perform(Call::Create, usize::MAX).await?;
        let mut books = self.books();
        if books.admits.is_some_and(|limit| books.live > limit) {
            return Err(Refused(Call::Create).into());
        }
        books.created += 1;
        Ok(Item {
            id: books.created,
            broken: false,
            dirty: false,
            checks: 0,
            panics_in: None,
            destroyed: false,
            seat,
        })
    }

    fn is_permanent(&self, error: &BoxError) -> bool {
        error.is::<Refused>() && self.books().refusals_are_permanent
    }

    fn can_be_locked_out(&self) -> bool {
        self.books().can_be_locked_out
    }

    fn check_before_acquire(&self) -> bool {
        self.books().check_before_acquire
    }

    fn is_broken(&self, item: &Item) -> bool {
        item.spring(Trap::IsBroken);
        item.broken
    }

    fn needs_reset(&self, item: &Item) -> bool {
        item.spring(Trap::NeedsReset);
        item.dirty
    }

    async fn reset(&self, item: &mut Item) -> Result<(), BoxError> {
        self.perform(Call::Reset, item.id).await?;
        item.dirty = false;
        Ok(())
    }

    async fn check(&self, item: &mut Item) -> Result<(), BoxError> {
        self.perform(Call::Check, item.id).await?;
        item.checks += 1;
        Ok(())
    }

    async fn destroy(&self, mut item: Item) {
        item.destroyed = true;
        let _has_nobody_to_tell = self.perform(Call::Destroy, item.id).await;
    }

    fn backpressure(&self) -> Option<String> {
        self.books().backpressure.clone()
    }
}

#[async_trait]
impl Manager for WithoutBackpressure {
    type Item = Item;

    async fn create(&self) -> Result<Item, BoxError> {
        self.0.create().await
    }

    fn check_before_acquire(&self) -> bool {
        self.0.check_before_acquire()
    }

    fn is_broken(&self, item: &Item) -> bool {
        self.0.is_broken(item)
    }

    fn needs_reset(&self, item: &Item) -> bool {
        self.0.needs_reset(item)
    }

    async fn reset(&self, item: &mut Item) -> Result<(), BoxError> {
        self.0.reset(item).await
    }

    async fn check(&self, item: &mut Item) -> Result<(), BoxError> {
        self.0.check(item).await
    }

    async fn destroy(&self, item: Item) {
        self.0.destroy(item).await;
    }
}

impl Item {
    fn spring(&self, trap: Trap) {
        if self.panics_in == Some(trap) {
            blow_up();
        }
    }
}

impl Drop for Item {
    fn drop(&mut self) {
        self.seat.0.books().dropped += usize::from(!self.destroyed);
        self.spring(Trap::Destructor);
    }
}

impl Seat {
    fn take(backend: &Backend) -> Self {
        let mut books = backend.books();
        books.live += 1;
        books.most_live = books.most_live.max(books.live);
        let mut server = books.server.lock();
        server.live += 1;
        server.most_live = server.most_live.max(server.live);
        Self(backend.clone())
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut books = self.0.books();
        books.live -= 1;
        books.server.lock().live -= 1;
    }
}

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        self.0.books().lane(self.1).under_way -= 1;
    }
}
