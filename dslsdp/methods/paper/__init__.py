"""The algorithms of the paper, in its order and its words."""
