"""Small tools that know nothing of planning."""
