//! Vectors that grow lazily and never allocate past their limit.

/// Inserts like [`Vec::insert`], but the doubling of the allocation stops at `limit` items.
pub(crate) fn insert<T>(items: &mut Vec<T>, index: usize, item: T, limit: usize) {
    if items.len() == items.capacity() {
        let room = limit.saturating_sub(items.len());
        items.reserve_exact(items.len().max(8).min(room));
    }
    items.insert(index, item);
}

/// The bytes that `items` has allocated.
pub(crate) fn heap_bytes<T>(items: &Vec<T>) -> usize {
    items.capacity() * size_of::<T>()
}
