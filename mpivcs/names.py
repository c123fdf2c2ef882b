"""The values that options can take. Free of NumPy, which the command loads after parsing."""

PRESETS = ("balanced", "fast", "best", "paper")
METHODS = ("cvod", "vqpca", "adapt-cvod", "adapt-vqpca", "none")
SELECTORS = ("deim", "qdeim", "cpqr", "lupp", "leverage", "norm", "arp", "osinsky")
INITS = ("random", "seeded")
MISSING = ("drop", "fill", "error")
IO_MODES = ("auto", "collective", "independent")
GOALS = ("approximate", "predict")


PERIODS = {"month": 12, "dayofyear": 366, "hour": 24}  # For anomalies: how many there are of each.
