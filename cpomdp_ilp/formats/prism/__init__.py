"""PRISM programs and DRN files."""
