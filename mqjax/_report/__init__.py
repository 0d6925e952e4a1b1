"""A fit's figures, as text and as a table."""
