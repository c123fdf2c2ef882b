"""A least distance, a budget and quotas: what they allow, and a first choice within them."""
