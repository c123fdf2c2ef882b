"""What cannot succeed is refused before the work."""

import os
import subprocess
import sys

import numpy as np
import pytest

import mpivcs
from mpivcs.cli.main import main


@pytest.mark.parametrize("command", ["select -r 2", "partition -k 2 --dims 1"])
def test_geojson_without_positions(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", np.random.default_rng(0).random((9, 8)))
    assert main([*command.split(), "-o", "r.nc", "--csv", "r.geojson", "a.npy"]) == 2
    assert "GeoJSON needs latitudes" in capsys.readouterr().err
    assert os.listdir() == ["a.npy"]


def test_absurdly_many_restarts():
    with pytest.raises(mpivcs.InputError, match="restarts may be at most"):
        mpivcs.partition(np.eye(4), n_sets=2, restarts=10**9)


def test_ranks_that_pals_starts_as_separate_jobs():
    variables = {"PALS_RANKID": "1", "PALS_LOCAL_SIZE": "1"}
    command = [sys.executable, "-m", "mpivcs", "doctor"]
    done = subprocess.run(
        command, env=os.environ | variables, capture_output=True, text=True, timeout=60
    )
    assert done.returncode == 2 and "does not match the MPI library: Cray's PALS" in done.stdout
