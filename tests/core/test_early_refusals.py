"""What cannot succeed is refused before the work."""

import os
import subprocess
import sys

import numpy as np
import pytest

import mpivcs
from mpivcs.cli.main import main

COMMANDS = ["select -r 2", "partition -k 2 --dims 1"]


@pytest.fixture
def refusal(tmp_path, monkeypatch, capsys):
    """Gives the message of a command that must fail, and leave no file behind."""
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", np.random.default_rng(0).random((9, 8)))

    def run(command):
        before = sorted(os.listdir())
        assert main(command.split()) == 2
        assert sorted(os.listdir()) == before
        return capsys.readouterr().err

    return run


@pytest.mark.parametrize("command", COMMANDS)
def test_geojson_without_positions(command, refusal):
    assert "GeoJSON needs latitudes" in refusal(f"{command} -o r.nc --csv r.geojson a.npy")


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("folder", ["r.nc", "./r.nc/saved", "table"])
def test_a_checkpoint_in_the_place_of_an_output(command, folder, refusal):
    message = refusal(f"{command} -o r.nc --csv table --checkpoint {folder} a.npy")
    assert "--checkpoint would make a folder of" in message


@pytest.mark.parametrize("outputs", ["-o out --csv ./out", "-o a.png --figure ./a.png --overwrite"])
def test_two_spellings_of_one_output(outputs, refusal):
    mpivcs.select_columns(np.load("a.npy"), 2).save("r.nc")
    assert "name the same file" in refusal(f"verify r.nc a.npy {outputs}")


def test_a_name_that_is_too_long(refusal):
    assert "too long" in refusal(f"select a.npy -r 2 -o {'x' * 300} --checkpoint saved")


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
