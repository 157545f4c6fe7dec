"""The work folder, in which a stored result is made and from which a job is resumed."""
