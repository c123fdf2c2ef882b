"""What a run returns, and the forms it takes: file, summary, table, picture, dataset."""
