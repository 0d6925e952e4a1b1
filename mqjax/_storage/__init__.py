"""Saving and loading distributions. docs/saving.md specifies the format."""
