"""Mathematics that only the paper's methods use."""
