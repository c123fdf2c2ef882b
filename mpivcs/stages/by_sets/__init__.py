"""Does on the working sample what a run by sets needs before its last pass."""
