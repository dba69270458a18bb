"""Each metric's buckets: a row is stored in some, and is compared with the rows in those that it looks in."""
