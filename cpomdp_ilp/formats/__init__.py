"""Reading and writing models, problems and policies."""
