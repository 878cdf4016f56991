"""Algorithms on the And-Or tree. They maximise, and know nothing of beliefs."""
