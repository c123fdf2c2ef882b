"""The values that options can take. Free of NumPy, which the command loads after parsing."""

PRESETS = ("balanced", "fast", "best", "paper")
PARTITIONERS = ("cvod", "vqpca", "adapt-cvod", "adapt-vqpca")
METHODS = (*PARTITIONERS, "none")
MEMBERS = ("columns", "rows")
SELECTORS = ("deim", "qdeim", "cpqr", "lupp", "leverage", "norm", "arp", "osinsky")
INITS = ("random", "seeded", "kmeans")
INITS_IN_TURN = ("seeded", "kmeans", "random")  # No kind is the best on all data.
MISSING = ("drop", "fill", "estimate", "error")
SCORED_PERIODS = ("month", "season", "hour")
IO_MODES = ("auto", "collective", "independent")
ALL_NEIGHBOURS = "all"  # One global problem, in place of one for each set.
GOALS = ("approximate", "predict")


PERIODS = {"month": 12, "dayofyear": 366, "hour": 24}  # For anomalies: how many there are of each.


def is_kind_of_start(init: object) -> bool:
    """Whether `init` is one of `INITS`, as opposed to the sets themselves."""
    return isinstance(init, str) and init in INITS
