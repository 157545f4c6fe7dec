"""What is known about the spectrum and the error, from small matrices. Mathematics only."""
