"""The mathematics, free of files and of mpi4py."""
