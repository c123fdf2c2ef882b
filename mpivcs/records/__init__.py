"""The plain data of results, and all that is made from it: files, summaries and rebuilt fields."""
