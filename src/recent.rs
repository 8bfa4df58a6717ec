//! A map that forgets the keys that have not been used for longest, so that its memory has a bound.

use std::collections::HashMap;
use std::hash::Hash;

/// Remembers at least the `N` keys that were used last, and at most twice as many.
pub struct Recent<K, V, const N: usize> {
    latest: HashMap<K, V>,
    /// What `latest` held when it was last full, less the keys that have been used since.
    earlier: HashMap<K, V>,
}

impl<K, V, const N: usize> Default for Recent<K, V, N> {
    fn default() -> Self {
        Self { latest: HashMap::new(), earlier: HashMap::new() }
    }
}

impl<K: Copy + Eq + Hash, V: Default, const N: usize> Recent<K, V, N> {
    /// Looks at a key's value, which does not count as using it.
    pub fn get(&self, key: K) -> Option<&V> {
        self.latest.get(&key).or_else(|| self.earlier.get(&key))
    }

    /// Uses a key. A new one starts with the default value.
    pub fn touch(&mut self, key: K) -> &mut V {
        if self.latest.len() >= N {
            self.earlier = std::mem::take(&mut self.latest);
        }
        self.latest.entry(key).or_insert_with(|| self.earlier.remove(&key).unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_in_use_keeps_its_value_among_any_number_of_others() {
        let mut recent = Recent::<u32, u32, 10>::default();
        for other in 1..=1000 {
            *recent.touch(0) += 1;
            recent.touch(other);
            assert!(recent.latest.len() + recent.earlier.len() <= 20);
        }
        assert_eq!([0, 992, 1].map(|key| recent.get(key).copied()), [Some(1000), Some(0), None]);
    }
}
