"""The values that options can take. Free of NumPy, so that the command can parse before it loads."""

PRESETS = ("balanced", "fast", "best", "paper")
METHODS = ("cvod", "vqpca", "adapt-cvod", "adapt-vqpca", "none")
SELECTORS = ("deim", "qdeim", "cpqr", "lupp", "leverage", "norm", "arp")
INITS = ("random", "seeded")
MISSING = ("drop", "fill", "error")
IO_MODES = ("auto", "collective", "independent")
