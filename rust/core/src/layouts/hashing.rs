//! A quick hash for keys that are made of bits, and that no outsider chooses.

use std::hash::{BuildHasherDefault, Hasher};

pub type Quick = BuildHasherDefault<Mixer>;

#[inline(always)]
pub fn mix(state: u64, word: u64) -> u64 {
    let product = u128::from(state ^ word) * 0x9E37_79B9_7F4A_7C15;
    product as u64 ^ (product >> 64) as u64
}

#[derive(Default)]
pub struct Mixer(u64);

impl Hasher for Mixer {
    #[inline(always)]
    fn write(&mut self, bytes: &[u8]) {
        let (words, rest) = bytes.as_chunks();
        let words = words.iter().map(|&word| u64::from_ne_bytes(word));
        self.0 = words
            .chain(rest.iter().map(|&byte| byte.into()))
            .fold(self.0, mix);
    }

    #[inline(always)]
    fn write_u64(&mut self, word: u64) {
        self.0 = mix(self.0, word);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
