"""What it takes to find the numbers in a table: its cells, its records and its layout."""
