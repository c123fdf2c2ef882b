"""Takes the matrix on which columns are chosen."""
