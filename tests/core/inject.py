"""The mpivcs command, with a fault: python inject.py FAULT STEP RANK TICK ARGUMENTS...

The fault strikes that rank at the step's TICK-th report of progress, or at its end if it makes
fewer. RANK -1 means every rank. In the step "write", it strikes while the file is open.
"""

import os
import signal
import sys

from mpivcs.cli import main, progress
from mpivcs.io.outputs import netcdf
from mpivcs.parallel.monitor import Monitor
from mpivcs.runtime.launch import launcher_rank

fault, step, rank, tick = sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4])


def strike():
    if rank not in (-1, launcher_rank()):
        return
    if fault == "exception":
        raise ZeroDivisionError("injected")
    for name in fault.split("+"):
        os.kill(os.getpid(), signal.Signals[name])


class Saboteur(Monitor):
    def begin(self, name):
        self.ticks_left = tick if name == step else -1

    def advance(self, fraction):
        self.ticks_left -= 1
        if self.ticks_left == 0:
            strike()

    def end(self, name, seconds):
        if self.ticks_left > 0:
            strike()


def write_then_strike(output, *arguments, write=netcdf.Output.write):
    write(output, *arguments)
    strike()


if step == "write":
    netcdf.Output.write = write_then_strike
progress.show_progress = lambda is_shown: Saboteur()
sys.exit(main.main(sys.argv[5:]))
