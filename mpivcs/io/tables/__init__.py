"""Tables of stations and their readings: from text, Parquet or pandas to a matrix with labels."""
