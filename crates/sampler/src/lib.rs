//! Node samplers, robust stream samples and unequal-probability draws.
