"""The distributed matrix: how it is dealt to ranks, prepared and passed over."""
