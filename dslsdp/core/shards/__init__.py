"""A part of a sample, and what one task does to it. `passes/sample/` runs these on the workers."""
