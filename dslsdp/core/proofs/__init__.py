"""Mathematics that only the proofs use."""
