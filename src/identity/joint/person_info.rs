//! PersonInfo, the content of a CA's UCPID answer.
//!
//! **Provisional:** the members' names are public, but their order and tags are not. So `policies/`
//! gives each member's position or tag, and any string type is accepted.

use anyhow::{Context, Result};
use serde::Deserialize;

use crate::identity::cms::ber::{self, Element};
use crate::ids::Ci;

const CONTEXT_CLASS: u8 = 0x80;

#[derive(Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Layout {
    nonce: Place,
    request_number: Place,
    ci_update: Place,
    ci: Place,
    ci2: Place,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Place {
    /// The index in the sequence, counting from 0.
    Position(usize),
    /// A context tag, explicit or implicit.
    Tag(u8),
}

/// The members that the relay needs. The name, birth date and the rest are never copied out.
pub struct PersonInfo {
    pub nonce: Vec<u8>,
    pub request_number: Vec<u8>,
    pub ci: Ci,
}

impl Layout {
    pub fn read(self, content: &[u8]) -> Result<PersonInfo> {
        let members = Element::read(content)?.children()?;
        let value = |place, name: &str| -> Result<Vec<u8>> {
            let member = match place {
                Place::Position(position) => members.get(position),
                Place::Tag(tag) => {
                    members.iter().find(|it| it.tag & !ber::CONSTRUCTED == CONTEXT_CLASS | tag)
                }
            };
            let mut member = *member.with_context(|| format!("PersonInfo has no {name}"))?;
            // Under a context tag, one child means explicit tagging. Several children are the
            // chunks of a string.
            if member.tag & CONTEXT_CLASS != 0
                && let Ok([only]) = member.children().as_deref()
            {
                member = *only;
            }
            Ok(member.octets()?.into_owned())
        };
        // The count of CI updates is an integer or an ASCII digit. In both forms, the last byte
        // shows whether the count is odd.
        let is_odd = value(self.ci_update, "ciUpdate")?.last().is_some_and(|last| last % 2 == 1);
        let ci = if is_odd { value(self.ci, "ci")? } else { value(self.ci2, "ci2")? };
        Ok(PersonInfo {
            nonce: value(self.nonce, "ucpidNonce")?,
            request_number: value(self.request_number, "cpRequestNumber")?,
            ci: String::from_utf8_lossy(&ci).parse()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn members_are_found_by_position_or_tag_and_the_update_count_picks_the_ci() {
        let layout: Layout = toml::from_str(
            "nonce.position = 0\nrequest_number.position = 1\nci_update.tag = 0\nci.tag = 1\nci2.tag = 2",
        )
        .unwrap();
        for (update, ci) in [("01", "AC"), ("02", "B")] {
            let der =
                format!("3080 0401aa 13015f a003 0201{update} a106 040141 040143 a203 0c0142 0000");
            let info = layout.read(&hex::decode(der.replace(' ', "")).unwrap()).unwrap();
            assert_eq!((&*info.nonce, &*info.request_number), (&[0xaa][..], &b"_"[..]));
            assert_eq!(info.ci.expose(), ci);
        }
        assert!(layout.read(&[0x30, 0]).is_err());
    }
}
