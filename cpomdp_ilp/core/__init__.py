"""What all methods share: the settings, the context of a solve, the incumbent and its solutions."""
