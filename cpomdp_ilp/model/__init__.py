"""The user's words: models, constraints, problems, policies and their evaluation."""
