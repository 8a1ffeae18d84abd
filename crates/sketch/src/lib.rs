//! Small summaries of id streams: frequencies, distinct counts and divergence.
