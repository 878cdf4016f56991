"""The lower bound: α-vectors, and the backups that make them."""
