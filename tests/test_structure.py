"""The signatures, the flags and the help agree with the table of options, and examples run."""

import dataclasses
import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import mpivcs
from mpivcs.options.table import taken_by
from mpivcs.run.errors import Errors
from tests.test_manual import command_parsers

PACKAGE = Path(mpivcs.__file__).parent
FUNCTIONS = {
    "select": mpivcs.select_columns,
    "cur": mpivcs.cur,
    "evaluate": mpivcs.evaluate,
    "partition": mpivcs.partition,
}
PUBLIC = [*FUNCTIONS.values(), mpivcs.open_matrix, mpivcs.load]
METHODS = [
    mpivcs.Partition.assign,
    mpivcs.Partition.project,
    mpivcs.Selection.reconstruct,
    mpivcs.Selection.save,
    mpivcs.Selection.to_csv,
]
NO_OPTIONS = {"A", "comm", "rows", "transpose", "missing"}
WITH_EXAMPLES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>>" in path.read_text("utf-8")
]


@pytest.mark.parametrize("command", FUNCTIONS)
def test_a_signature_has_the_options_of_the_table(command):
    parameters = inspect.signature(FUNCTIONS[command]).parameters
    by_option = {{"network": "networks"}.get(name, name): each for name, each in parameters.items()}
    entries = taken_by(command)
    assert by_option.keys() - NO_OPTIONS == entries.keys()
    for name, entry in entries.items():
        assert by_option[name].default in (entry.default, None, inspect.Parameter.empty), name


@pytest.mark.parametrize("command", FUNCTIONS)
def test_a_command_has_a_flag_for_each_of_its_options(command):
    assert taken_by(command).keys() <= {each.dest for each in command_parsers()[command]._actions}


def test_cur_takes_the_keywords_of_select_columns():
    select, cur = (inspect.signature(f).parameters for f in (mpivcs.select_columns, mpivcs.cur))
    assert all(select[name] == parameter for name, parameter in cur.items())


@pytest.mark.parametrize("function", PUBLIC + METHODS)
def test_help_explains_every_typed_keyword(function):
    parameters = dict(inspect.signature(function).parameters)
    parameters.pop("self", None)
    arguments = re.search(r"Args:\n(.*?)(\n\n|$)", inspect.getdoc(function), re.DOTALL)[1]
    assert re.findall(r"^ {4}(\w+):", arguments, re.MULTILINE) == list(parameters)
    for parameter in parameters.values():
        assert parameter.kind != parameter.VAR_KEYWORD and parameter.annotation != parameter.empty


@pytest.mark.parametrize("function", [*PUBLIC, mpivcs.Selection.reconstruct, mpivcs.Snapshots])
def test_help_has_an_example(function):
    assert ">>>" in function.__doc__


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_every_example_in_a_docstring_runs(name):
    module = importlib.import_module(name)
    outcome = doctest.testmod(module)
    assert outcome.attempted == inspect.getsource(module).count(">>>") and not outcome.failed


def test_every_error_of_a_result_is_in_the_one_value_that_gets_corrected():
    of_result = {each.name for each in dataclasses.fields(mpivcs.CUR)}
    of_errors = {each.name for each in dataclasses.fields(Errors)}
    assert {name for name in of_result if "error" in name} <= of_errors <= of_result
