//! The wire format. Descriptors travel beside a packet, as `SCM_RIGHTS`.
//!
//! | Bytes | Field |
//! |---|---|
//! | 1 | Version |
//! | 1 | Kind |
//! | 1 | Length of the name |
//! | 8 | Request id, little-endian; 0 where there is none |
//! | up to 63 | Name, UTF-8 |
//! | up to 256 | Payload |

use super::{MAX_NAME, MAX_PAYLOAD};

const VERSION: u8 = 1;
const HEADER: usize = 11;
pub(super) const MAX_PACKET: usize = HEADER + MAX_NAME + MAX_PAYLOAD;

const HELLO: u8 = 0;
const MESSAGE: u8 = 1;
const REQUEST: u8 = 2;
const REPLY: u8 = 3;
const UNHANDLED: u8 = 4;
const DECLINED: u8 = 5;

/// One packet. Public for fuzzing only, and free to change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the table above describes the fields")]
pub enum Packet<'a> {
    /// Opens a connection, the secondary's first. May carry a pidfd of its sender.
    Hello,
    /// Wants no reply.
    Message { name: &'a str, payload: &'a [u8] },
    /// Wants one of the three below, with the same id.
    Request { id: u64, name: &'a str, payload: &'a [u8] },
    /// The handler's answer.
    Reply { id: u64, name: &'a str, payload: &'a [u8] },
    /// No handler has the request's name.
    Unhandled { id: u64 },
    /// The handler let go of the request without answering.
    Declined { id: u64 },
}

impl Packet<'_> {
    /// The only bytes that decode to this packet.
    pub fn encode(self) -> Vec<u8> {
        let (kind, id, name, payload): (_, _, _, &[u8]) = match self {
            Self::Hello => (HELLO, 0, "", &[]),
            Self::Message { name, payload } => (MESSAGE, 0, name, payload),
            Self::Request { id, name, payload } => (REQUEST, id, name, payload),
            Self::Reply { id, name, payload } => (REPLY, id, name, payload),
            Self::Unhandled { id } => (UNHANDLED, id, "", &[]),
            Self::Declined { id } => (DECLINED, id, "", &[]),
        };
        let lead = [VERSION, kind, name.len() as u8];
        [&lead[..], &id.to_le_bytes(), name.as_bytes(), payload].concat()
    }
}

/// Decodes any bytes at all; `None` if they are no packet. Public for fuzzing only.
pub fn decode(bytes: &[u8]) -> Option<Packet<'_>> {
    let (&[version, kind, name_len], rest) = bytes.split_first_chunk()?;
    let (&id, body) = rest.split_first_chunk()?;
    let (name, payload) = body.split_at_checked(name_len.into())?;
    if version != VERSION || name.len() > MAX_NAME || payload.len() > MAX_PAYLOAD {
        return None;
    }
    let (id, name) = (u64::from_le_bytes(id), str::from_utf8(name).ok()?);
    let (named, bare) = (!name.is_empty(), body.is_empty());
    match kind {
        HELLO if bare && id == 0 => Some(Packet::Hello),
        MESSAGE if named && id == 0 => Some(Packet::Message { name, payload }),
        REQUEST if named => Some(Packet::Request { id, name, payload }),
        REPLY if named => Some(Packet::Reply { id, name, payload }),
        UNHANDLED if bare => Some(Packet::Unhandled { id }),
        DECLINED if bare => Some(Packet::Declined { id }),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_survive_the_wire_and_damaged_ones_are_refused_or_canonical() {
        let (id, name, payload) = (u64::MAX - 1, &*"n".repeat(MAX_NAME), &[7; MAX_PAYLOAD][..]);
        let mut random = fastrand::Rng::with_seed(1);
        for packet in [
            Packet::Hello,
            Packet::Message { name: "é", payload: &[] },
            Packet::Request { id, name, payload },
            Packet::Reply { id, name, payload },
            Packet::Unhandled { id },
            Packet::Declined { id },
        ] {
            assert_eq!(decode(&packet.encode()), Some(packet));
            for _ in 0..5000 {
                let mut bytes = packet.encode();
                bytes[random.usize(..HEADER)] = random.u8(..70);
                if random.bool() {
                    bytes.resize(random.usize(..2 * MAX_PACKET), random.u8(..));
                }
                if let Some(decoded) = decode(&bytes) {
                    assert!(bytes.len() <= MAX_PACKET);
                    assert_eq!(decoded.encode(), bytes);
                }
            }
        }
    }
}
