"""The front doors: each checks its arguments and calls one method."""
