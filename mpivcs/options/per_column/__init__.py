"""The options that have a value for each column, or that list some of the columns."""
