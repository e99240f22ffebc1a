//! Pages the reply of a provider that ignores `limit`. The relay sends `limit` rows. For the next
//! page, it asks the provider the same again, and skips the rows that it has sent.

use crate::catalogue::{LIMIT, NEXT_PAGE, Request};

/// Starts a `next_page` of the relay's own. Only letters and digits, since 채권-003 allows no others.
const PREFIX: &str = "relayRows";

/// The rows of a provider's reply that a recipient gets.
pub struct Page {
    pub(super) skip: usize,
    pub(super) limit: usize,
    /// The `limit` and the `next_page` that the provider gets.
    asked: (usize, Option<String>),
}

impl Page {
    /// `None` if the API has no pages. A marker is not secret: a recipient that alters it only
    /// chooses among the rows of its own request.
    pub fn of(request: &Request) -> Option<Self> {
        request.api.reply.position(NEXT_PAGE)?;
        let (limit, marker) = (request.get(LIMIT)?.parse().ok()?, request.get(NEXT_PAGE));
        let own = marker.and_then(|marker| {
            let mut parts = marker.strip_prefix(PREFIX)?.splitn(3, 'x');
            let [skip, asked] = [parts.next()?, parts.next()?].map(str::parse::<u32>);
            let asked =
                asked.ok().filter(|it| (1..=crate::bounds::PAGE_ROWS.into()).contains(it))?;
            Some((skip.ok()? as usize, asked as usize, parts.next().filter(|it| !it.is_empty())))
        });
        let (skip, asked, marker) = own.unwrap_or((0, limit, marker));
        Some(Self { skip, limit, asked: (asked, marker.map(str::to_owned)) })
    }

    /// If the recipient sent a marker of the relay's own, restores the request that it stands for.
    pub fn restore(&self, request: &mut Request) {
        if request.get(NEXT_PAGE) != self.asked.1.as_deref() {
            request.set(LIMIT, Some(self.asked.0.to_string()));
            request.set(NEXT_PAGE, self.asked.1.clone());
        }
    }

    pub(super) fn next_marker(&self) -> String {
        let (limit, marker) = &self.asked;
        format!(
            "{PREFIX}{}x{limit}x{}",
            self.skip + self.limit,
            marker.as_deref().unwrap_or_default()
        )
    }
}
