//! Callers that keep calling while a test acts on the relay. The callers never retry.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;

use super::{Connection, Deposit, wait_until};

const CALLERS: usize = 3;
/// How many calls must be answered before and after each action of the test.
const CALLS: usize = 12;

#[derive(Default)]
pub struct Load {
    answered: AtomicUsize,
    is_over: AtomicBool,
}

/// Stops the load on drop, even after a panic.
struct Ending<'a>(&'a Load);

impl Load {
    /// Runs `work` under load, and returns the number of calls. Every call must succeed.
    pub fn during(deposit: &Deposit, work: impl FnOnce(&Self)) -> usize {
        let load = Self::default();
        thread::scope(|scope| {
            let _ending = Ending(&load);
            for caller in 0..CALLERS {
                let load = &load;
                scope.spawn(move || load.call(deposit, caller > 0));
            }
            load.goes_on();
            work(&load);
            load.goes_on();
        });
        load.answered.into_inner()
    }

    pub fn goes_on(&self) {
        let enough = self.answered.load(Ordering::SeqCst) + CALLS;
        wait_until("more calls are answered", || {
            assert!(!self.is_over.load(Ordering::SeqCst), "a call has failed");
            self.answered.load(Ordering::SeqCst) >= enough
        });
    }

    fn call(&self, deposit: &Deposit, keeps_alive: bool) {
        let (_ending, mut kept) = (Ending(self), None::<Connection>);
        while !self.is_over.load(Ordering::SeqCst) {
            let mut connection = kept.unwrap_or_else(|| deposit.recipient.connect().unwrap());
            let reply = connection.send(&deposit.call()).unwrap();
            reply.data();
            self.answered.fetch_add(1, Ordering::SeqCst);
            kept =
                (keeps_alive && reply.header("connection") != Some("close")).then_some(connection);
        }
    }
}

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, Ordering::SeqCst);
    }
}
