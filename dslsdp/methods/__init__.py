"""The paper's algorithms, and the refinement that may follow them."""
