"""What surrounds a run: the launcher, cores and memory, threads and signals."""
