"""python -m mpivcs"""

import sys

from mpivcs.cli.main import main

sys.exit(main())
