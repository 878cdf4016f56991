"""What the user states: a model, constraints, a problem and a team."""
