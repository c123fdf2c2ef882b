"""What a run returns, and the forms it takes: file, summary, table and reconstructed fields."""
