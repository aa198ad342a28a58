//! Tasks that can wait in the middle of synchronous code.
//!
//! A busy script has to let its worker answer other clients, and so has whoever waits for a lock that
//! the script holds. Both are deep in calls that cannot await. So a worker's tasks are polled on a
//! second stack, which is set aside, as it is, while such a wait lasts.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::future::poll_fn;
use std::mem::ManuallyDrop;
use std::pin::{Pin, pin};
use std::ptr::NonNull;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::LocalKey;
use std::time::Duration;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use tokio::sync::Notify;

use super::Host;

/// Several times what Lua, its patterns and the conversions need at their depth limits. Only the
/// pages that get touched take memory.
const STACK_BYTES: usize = 16 << 20;
const MOMENT: Duration = Duration::from_millis(1);

type Event = Pin<Box<dyn Future<Output = ()>>>;
type Pointer<T> = Cell<Option<NonNull<T>>>;

thread_local! {
    /// Unless a task is waiting, one stack serves them all.
    static SPARE_STACK: Cell<Option<DefaultStack>> = const { Cell::new(None) };
    /// The way out of the fiber that is running.
    static YIELDER: Pointer<Yielder<(), Event>> = const { Cell::new(None) };
    /// What that fiber has lent, while nobody is using it.
    static HOST: Pointer<dyn Host> = const { Cell::new(None) };
}

/// Gives a thread's pointer another value until it is dropped.
struct Swap<T: ?Sized + 'static> {
    place: &'static LocalKey<Pointer<T>>,
    previous: Option<NonNull<T>>,
}

impl<T: ?Sized> Swap<T> {
    #[inline]
    fn new(place: &'static LocalKey<Pointer<T>>, value: Option<NonNull<T>>) -> Self {
        Self { place, previous: place.replace(value) }
    }
}

impl<T: ?Sized> Drop for Swap<T> {
    #[inline]
    fn drop(&mut self) {
        self.place.set(self.previous);
    }
}

/// Spawns a task on this worker. Every task that takes slot locks has to be spawned this way.
pub(crate) fn spawn(task: impl Future<Output = ()> + 'static) {
    tokio::task::spawn_local(drive(Box::pin(task)));
}

async fn drive(task: Event) {
    let mut job = (task, poll_fn(|context| Poll::Ready(context.waker().clone())).await);
    loop {
        let stack = match SPARE_STACK.take() {
            Some(stack) => stack,
            None => Box::pin(new_stack()).await,
        };
        // Dropping a suspended fiber would unwind through Lua. That only comes up as the process ends.
        let mut fiber = ManuallyDrop::new(Coroutine::with_stack(stack, move |yielder, ()| {
            let _inside = Swap::new(&YIELDER, Some(NonNull::from(yielder)));
            let progress = job.0.as_mut().poll(&mut Context::from_waker(&job.1));
            (job, progress)
        }));
        // A wait may swallow a wake-up that was meant for the task.
        let mut is_poll_due = false;
        let progress;
        (job, progress) = loop {
            match fiber.resume(()) {
                CoroutineResult::Yield(event) => event.await,
                CoroutineResult::Return(returned) => break returned,
            }
            is_poll_due = true;
        };
        SPARE_STACK.set(Some(ManuallyDrop::into_inner(fiber).into_stack()));
        if progress.is_ready() {
            return;
        }
        poll_fn(|_| if std::mem::replace(&mut is_poll_due, true) { Poll::Ready(()) } else { Poll::Pending })
            .await;
    }
}

async fn new_stack() -> DefaultStack {
    loop {
        match DefaultStack::new(STACK_BYTES) {
            Ok(stack) => return stack,
            Err(error) => tracing::warn!(%error, "a task is waiting for memory for its stack"),
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// Lets the thread's other tasks run until `event` has happened. Returns false at once outside `spawn`.
pub(super) fn wait(event: impl Future<Output = ()> + 'static) -> bool {
    let (outside, _unlent) = (Swap::new(&YIELDER, None), Swap::new(&HOST, None));
    let Some(yielder) = outside.previous else { return false };
    // SAFETY: the pointer is only set while its fiber runs: the fiber clears it as it ends, and this
    // function while it is suspended. So this code is on that fiber, whose yielder is alive.
    unsafe { yielder.as_ref() }.suspend(Box::pin(event));
    true
}

/// Awaits a future from synchronous code, while the thread's other tasks go on. `None` outside `spawn`.
pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> Option<T> {
    struct Signal(Notify);

    impl Wake for Signal {
        fn wake(self: Arc<Self>) {
            self.0.notify_one();
        }
    }

    let signal = Arc::new(Signal(Notify::new()));
    let (waker, mut future) = (Waker::from(Arc::clone(&signal)), pin!(future));
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Some(output);
        }
        let signal = Arc::clone(&signal);
        wait(async move { signal.0.notified().await }).then_some(())?;
    }
}

/// What to do between two tries at a lock that a busy script holds.
pub(crate) fn wait_a_moment() {
    if !wait(async { tokio::time::sleep(MOMENT).await }) {
        std::thread::sleep(MOMENT);
    }
}

/// Puts `host` within reach of `with_host` during `work`, for callbacks that outlive any one script.
pub(super) fn lend<R>(host: &mut dyn Host, work: impl FnOnce() -> R) -> R {
    // SAFETY: only the lifetime changes. The pointer is taken back before the borrow ends, and
    // `with_host` hands out no reference that outlasts its call.
    let pointer = unsafe { std::mem::transmute::<NonNull<dyn Host + '_>, NonNull<dyn Host>>(host.into()) };
    let _lent = Swap::new(&HOST, Some(pointer));
    work()
}

/// `None` if nothing is lent, or if it is in use.
pub(super) fn with_host<R>(work: impl FnOnce(&mut dyn Host) -> R) -> Option<R> {
    let in_use = Swap::new(&HOST, None);
    // SAFETY: a `lend` further up this stack holds the exclusive borrow, since `wait` hides the pointer
    // from other fibers. It is out of its cell until `work` returns, so this reference is the only one.
    in_use.previous.map(|mut host| work(unsafe { host.as_mut() }))
}

#[cfg(test)]
mod tests {
    use slotwise_common::process::local_runtime;
    use tokio::sync::oneshot;

    use super::*;

    #[test]
    fn a_wake_up_that_comes_during_a_wait_is_not_lost() {
        let ((send_early, mut early), (send_late, late)) = (oneshot::channel(), oneshot::channel());
        let (report, finished) = oneshot::channel();
        local_runtime().unwrap().block_on(async {
            spawn(async move {
                let mut late = Some(late);
                let woken = poll_fn(|context| {
                    let polled = Pin::new(&mut early).poll(context);
                    if let Some(late) = late.take() {
                        assert!(wait(async { late.await.unwrap() }));
                    }
                    polled
                });
                report.send(woken.await).unwrap();
            });
            spawn(async {
                send_early.send(7).unwrap();
                send_late.send(()).unwrap();
            });
            assert_eq!(finished.await.unwrap(), Ok(7));
        });
    }
}
