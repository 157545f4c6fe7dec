"""The steps of a `Matrix`: what each does and learns, how a chain of them runs, and how a result replays it."""
