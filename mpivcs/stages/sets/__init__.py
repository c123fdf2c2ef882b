"""The stages of `partition`. Its *members* are the matrix's columns or its rows."""
