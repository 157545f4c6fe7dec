"""What the commands do, beyond calling the public functions."""
