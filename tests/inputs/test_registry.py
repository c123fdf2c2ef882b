"""A new format needs only a class and a line in the registry: toys of each kind show it."""

import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import mpivcs
from mpivcs.errors import InputError
from mpivcs.io import formats
from mpivcs.io.column_lists import read_indices
from mpivcs.io.inputs import describe_file, open_matrix
from mpivcs.io.stores.base import InputFile, SparseFile, StoredArray, Variable
from tests.inputs.files import assert_reads

A = np.random.default_rng(0).integers(-99, 99, (6, 9)).astype(float)
TEXT = json.dumps(A.tolist())


class ToyArray(StoredArray):
    def __init__(self, variable, values):
        super().__init__(variable)
        self.values = values

    def read_box(self, box):
        return self.values[box].copy()


class ToyFile(InputFile):
    """A signature, then a matrix in JSON."""

    format_names = ("Toy",)

    @staticmethod
    def recognises(probe):
        return probe.start.startswith(b"TOY")

    def __init__(self, path):
        super().__init__(path)
        self.values = np.array(json.loads(self.read_text()))

    def read_text(self):
        return Path(self.path).read_text().removeprefix("TOY")

    def names(self):
        return ["toy"]

    def variable(self, name):
        described = Variable("toy", ("time", "x"), self.values.shape, self.values.dtype)
        return described if name == "toy" else None

    def array(self, variable):
        return ToyArray(variable, self.values)


class ToyText(ToyFile):
    format_names = ("Toy text",)
    is_text = True

    @staticmethod
    def recognises(probe):
        return probe.start.isascii()


class ToyDirectory(ToyFile):
    format_names = ("Toy directory",)

    @staticmethod
    def recognises(probe):
        return probe.is_directory and "toy.json" in probe.members

    def read_text(self):
        return Path(self.path, "toy.json").read_text()


class ToyZip(ToyFile):
    format_names = ("Toy ZIP",)

    @staticmethod
    def recognises(probe):
        return probe.is_zip and "toy.json" in probe.members

    def read_text(self):
        return zipfile.Path(self.path, "toy.json").read_text()


class ToySparse(SparseFile):
    format_names = ("Toy sparse",)

    @staticmethod
    def recognises(probe):
        return probe.start.startswith(b"SPARSE")

    def __init__(self, path):
        super().__init__(path)
        self.matrix = Variable("toy", ("dim_0", "dim_1"), self.load().shape, np.dtype(float))

    def load(self):
        return scipy.sparse.csr_array(np.array(json.loads(Path(self.path).read_text()[6:])))


def write_directory(path, text=TEXT):
    path.mkdir(exist_ok=True)
    (path / "toy.json").write_text(text)


def write_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("toy.json", TEXT)


WRITERS = {
    ToyText: lambda path: path.write_text(TEXT),
    ToyFile: lambda path: path.write_text("TOY" + TEXT),
    ToyDirectory: write_directory,
    ToyZip: write_zip,
    ToySparse: lambda path: path.write_text("SPARSE" + TEXT),
}


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(
        formats, "FORMATS", [*sorted(WRITERS, key=lambda toy: toy.is_text), *formats.FORMATS]
    )


@pytest.mark.parametrize("toy", WRITERS)
def test_a_registered_format_is_opened_inspected_and_selected_from(path, toy):
    WRITERS[toy](path)
    assert_reads(pickle.loads(pickle.dumps(open_matrix(path))), A)
    assert_reads(open_matrix([path], transpose=True), A.T)
    described = describe_file(path)
    assert (described["format"],) == toy.format_names
    assert [(v["name"], v["matrix_shape"]) for v in described["variables"]] == [("toy", [6, 9])]
    chosen = mpivcs.select_columns(path, 3).columns
    assert chosen.tolist() == mpivcs.select_columns(A, 3).columns.tolist()


def test_messages_list_the_registered_formats(path):
    path.write_bytes(b"\xff\xfe\xfd")
    with pytest.raises(InputError, match=r"is not .*HDF5, .*, Toy, .*Toy text.*, or its start"):
        open_matrix(path)


def test_damage_is_reported_for_any_format(path):
    path.write_text("TOY" + TEXT[:-9])
    with pytest.raises(InputError, match="truncated or damaged"):
        open_matrix(path)


def test_a_text_format_takes_neither_error_pages_nor_lists_of_columns(path):
    path.write_text("<html>403</html>")
    with pytest.raises(InputError, match="web page"):
        open_matrix(path)
    path.write_text(TEXT)
    path.with_name("list").write_text("4\n2\n")
    assert read_indices(str(path.with_name("list")), open_matrix(path), "keep").tolist() == [4, 2]


def test_a_directory_changes_with_its_files(path):
    write_directory(path)
    identity = open_matrix(path).identity()
    write_directory(path, TEXT + " ")
    assert open_matrix(path).identity() != identity


def test_sparse_and_dense_files_are_not_joined(tmp_path):
    for name, toy in ("a", ToyFile), ("b", ToySparse), ("c", ToyFile):
        WRITERS[toy](tmp_path / name)
    with pytest.raises(InputError, match="b' is a sparse matrix"):
        open_matrix(tmp_path / "[ab]")
    with pytest.raises(InputError, match="c' is not a sparse matrix"):
        open_matrix(tmp_path / "[bc]")
