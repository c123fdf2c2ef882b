"""The record of `partition`: its file, its summary, and the sets of new members."""
