"""How a fit scales with its workers: real runs on one and two, and a simulation of more."""
