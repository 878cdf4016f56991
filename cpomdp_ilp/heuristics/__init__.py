"""First policies and repairs, which prove nothing."""
