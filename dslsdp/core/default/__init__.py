"""Mathematics that only the default fit and the sweep use."""
