"""What a user asks for: the table of options, their checks, and the sizes that follow from them."""
