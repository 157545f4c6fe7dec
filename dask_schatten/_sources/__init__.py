"""How to give the rows of a matrix in blocks, whatever it is stored as."""
