//! What an undo does with the keys that foreign keys point to. There can be one for each of its rows.

use rustc_hash::FxHashMap;

use super::token::Token;

/// A map needs its old room and its new while it grows, so many small ones take a third less than one.
const SHARDS: usize = 64;

/// For one value of such a key.
#[derive(Clone, Copy, Default)]
pub struct Link {
    /// How many rows it gives the key to, less those that it takes the key from.
    pub balance: i8,
    pub is_touched: bool,
    pub need: Need,
    /// Whether a row has the key at the end of the log.
    pub is_present: bool,
    /// How many rows refer to it at the end of the log. Only counted if `balance` is negative.
    pub references: u32,
}

/// Whether the undo writes a row that refers to the key.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    #[default]
    None,
    InOrder,
    /// That row may be written before the one that has the key.
    Early,
}

impl Link {
    pub fn is_needed(&self) -> bool {
        self.need != Need::None
    }
}

pub struct Links {
    shards: [FxHashMap<Token, Link>; SHARDS],
    len: usize,
}

impl Default for Links {
    fn default() -> Self {
        Self { shards: std::array::from_fn(|_| FxHashMap::default()), len: 0 }
    }
}

impl Links {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, token: Token) -> Option<&Link> {
        self.shards[shard_of(token)].get(&token)
    }

    pub fn get_mut(&mut self, token: Token) -> Option<&mut Link> {
        self.shards[shard_of(token)].get_mut(&token)
    }

    pub fn get_or_add(&mut self, token: Token) -> &mut Link {
        self.shards[shard_of(token)].entry(token).or_insert_with(|| {
            self.len += 1;
            Link::default()
        })
    }

    pub fn values(&self) -> impl Iterator<Item = &Link> {
        self.shards.iter().flat_map(FxHashMap::values)
    }
}

fn shard_of(token: Token) -> usize {
    (token.0 >> 32) as usize % SHARDS
}
