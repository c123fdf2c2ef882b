"""Collectives, ownership, random streams and agreed failure: the only users of mpi4py."""
