"""The scores of a verification: their plain data, their summary and their files."""
