"""The stages of a solve, and the record that they keep."""
