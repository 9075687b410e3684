"""A result as text, HTML and pictures."""
