"""The package's version, where the build and the code can both read it."""

__version__ = "0.1.0"
