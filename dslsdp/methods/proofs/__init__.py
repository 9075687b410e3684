"""The lower bounds behind `certify`. `planning.py` chooses among them."""
