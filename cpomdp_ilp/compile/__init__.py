"""From a problem to an `Instance`: one linear system, its belief updates and first dual bounds."""
