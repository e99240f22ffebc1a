//! Single-use proofs that a subject has logged in for one session.

use std::collections::VecDeque;

use anyhow::Result;
use parking_lot::Mutex;

use crate::cast::Subject;
use crate::random;

/// Above this many unused tickets, the oldest ticket is dropped.
const MAX_TICKETS: usize = 10_000;

#[derive(Default)]
pub struct Tickets(Mutex<VecDeque<Ticket>>);

struct Ticket {
    value: String,
    session: String,
    subject: &'static Subject,
}

impl Tickets {
    pub fn issue(&self, session: &str, subject: &'static Subject) -> Result<String> {
        let value = random::hex(16)?;
        let mut tickets = self.0.lock();
        if tickets.len() == MAX_TICKETS {
            tickets.pop_front();
        }
        tickets.push_back(Ticket { value: value.clone(), session: session.into(), subject });
        Ok(value)
    }

    pub fn redeem(&self, session: &str, value: &str) -> Option<&'static Subject> {
        let mut tickets = self.0.lock();
        let position = tickets.iter().position(|it| it.value == value && it.session == session)?;
        Some(tickets.remove(position)?.subject)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cast::SUBJECTS;

    #[test]
    fn a_ticket_works_once_and_only_in_its_session() {
        let tickets = Tickets::default();
        let ticket = tickets.issue("one", &SUBJECTS[1]).unwrap();
        let redeem = |session| tickets.redeem(session, &ticket).map(|subject| subject.login);
        assert_eq!([redeem("two"), redeem("one"), redeem("one")], [None, Some("subject1"), None]);
    }
}
