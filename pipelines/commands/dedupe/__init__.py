"""`neardistinct dedupe` on files: one reading judges the rows, and a second writes them."""
