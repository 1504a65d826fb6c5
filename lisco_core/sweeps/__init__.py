"""Tables of any size, solved a chunk at a time. A chunk is an Arrow table."""
