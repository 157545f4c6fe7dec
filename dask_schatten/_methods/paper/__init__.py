"""Li and Woodruff's Algorithm 1, and the variant in their experiments."""
