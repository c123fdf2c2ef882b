"""Input formats, CF metadata, output files and checkpoints: all that knows files."""

import os

StrPath = str | os.PathLike[str]
