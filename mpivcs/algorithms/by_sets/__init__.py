"""Many sensors as many small problems: each set chooses and fits among its neighbours alone."""
