//! Random numbers addressed by name and index, so that anyone can compute any draw in any order.

use rand_distr::{Distribution, Exp1, OpenClosed01};
use rand_xoshiro::SplitMix64;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

/// A place in the tree of draws that grows from the seed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key(u64);

impl Key {
    pub fn new(seed: u64) -> Self {
        Self(SplitMix64::seed_from_u64(seed).next_u64())
    }

    #[inline]
    pub fn child(self, index: u64) -> Self {
        let spread = index.wrapping_add(1).wrapping_mul(0xd1b5_4a32_d192_ed03);
        Self(SplitMix64::seed_from_u64(self.0 ^ spread).next_u64())
    }

    /// Children by name never coincide with children by index.
    pub fn named(self, name: &str) -> Self {
        name.bytes().fold(self.child(u64::MAX - 1), |key, byte| key.child(byte.into()))
    }

    /// The key of a pair, such as a message and one of its receivers.
    #[inline]
    pub fn with(self, other: Self) -> Self {
        self.child(other.0)
    }

    #[inline]
    pub fn stream(self) -> Stream {
        Stream(SplitMix64::seed_from_u64(self.0))
    }
}

/// The draws that belong to one key, in order.
#[derive(Clone, Debug)]
pub struct Stream(SplitMix64);

impl Stream {
    /// With mean 1.
    #[inline]
    pub fn exponential(&mut self) -> f64 {
        Exp1.sample(&mut self.0)
    }

    /// Over 0, up to 1.
    #[inline]
    pub fn uniform(&mut self) -> f64 {
        OpenClosed01.sample(&mut self.0)
    }

    pub(crate) fn rng(&mut self) -> &mut SplitMix64 {
        &mut self.0
    }
}
