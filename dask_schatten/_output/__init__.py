"""What `out=` writes: the result store, and the work folder in which it is made."""
