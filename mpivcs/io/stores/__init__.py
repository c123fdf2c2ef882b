"""What every input format implements, whether it is read from a file or lies in memory."""
