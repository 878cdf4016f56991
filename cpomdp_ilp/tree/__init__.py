"""From a problem to an And-Or tree of flat arrays, and from a selection back to a policy."""
