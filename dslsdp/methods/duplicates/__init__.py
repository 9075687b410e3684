"""Find each row's most similar row of a higher rank, in three reads of the data."""
