"""The mathematics of near-duplicates: who is compared with whom, and how many that finds."""
