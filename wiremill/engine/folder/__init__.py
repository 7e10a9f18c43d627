"""A run's folder: the record of what it holds, and how that is kept true."""
