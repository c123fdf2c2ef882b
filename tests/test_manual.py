"""The manual is true: its examples run, it names every option, and its links lead somewhere."""

import argparse
import dataclasses
import os
import re
import sys
from pathlib import Path

import pytest

import mpivcs
from mpivcs.cli.main import build_parser
from mpivcs.options.table import table
from tests.launch import finish, run_python, start

ROOT = Path(__file__).parent.parent
PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
SETTING_UP = re.compile(r"^(pip install|scripts/)", re.MULTILINE)


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def examples(page, language):
    return [code for kind, code in FENCED.findall(read(page)) if kind == language]


def prose(page):
    return FENCED.sub("", read(page))


def run_shell(script, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = finish(start(["bash", "-euxo", "pipefail", "-c", script], {"PATH": path}, folder))
    assert done.returncode == 0, done.stderr
    return done


def wording(line):
    """A line of output without its numbers, which change with the machine and the tuning."""
    return " ".join(re.sub(r"\d[\d. ]*", "# ", line).split()).removesuffix("s")


def as_shell(language, code):
    if language == "python":
        return f"python -W error::UserWarning - <<'PROGRAM'\n{code}PROGRAM\n"
    return code if language == "sh" and not SETTING_UP.search(code) else ""


WALKS = (
    {page: read(page) for page in ("README.md", "docs/tutorial.md")}
    | {
        "docs/sparse.md": read("docs/sparse.md"),
        "docs/partition.md": read("docs/partition.md").split("\n## ")[0],
    }
    | {recipe.partition("\n")[0]: recipe for recipe in read("docs/recipes.md").split("\n## ")[1:]}
)
QUICK_WALKS = "README.md", "docs/partition.md", "Regimes of a weather field"


@pytest.mark.parametrize(
    "walk",
    [pytest.param(w, marks=() if w in QUICK_WALKS else pytest.mark.thorough) for w in WALKS],
)
def test_a_reader_can_follow_the_examples_in_order(walk, tmp_path):
    blocks = FENCED.findall(WALKS[walk])
    shell = run_shell("".join(as_shell(*block) for block in blocks), tmp_path)

    assert shell.stdout and "warning" not in shell.stderr
    printed = {wording(line) for line in shell.stdout.splitlines()}
    quoted = "".join(code for language, code in blocks if language == "text")
    assert {wording(line) for line in quoted.splitlines()} - {"..."} <= printed


@pytest.mark.thorough
@pytest.mark.parametrize("number", range(len(examples("docs/python.md", "python"))))
def test_each_program_of_the_python_page_runs(number, tmp_path):
    program = examples("docs/python.md", "python")[number]
    run_python("-c", program, ranks=2 if "mpi4py" in program else 1, cwd=tmp_path)


@pytest.mark.thorough
def test_the_path_from_station_records_to_a_network(tmp_path):
    run_python("-c", examples("docs/networks.md", "python")[-1], cwd=tmp_path)
    commands = examples("docs/networks.md", "console")[:5]
    assert "if one is closed" in run_shell("".join(commands), tmp_path).stdout
    assert (tmp_path / "series.csv").exists()


def test_the_solver_chooses_its_probes_and_restarts(tmp_path):
    solver, restart = examples("docs/snapshots.md", "python")
    assert "Step 1500" in run_python("-c", solver, ranks=2, cwd=tmp_path).stdout
    assert mpivcs.load(tmp_path / "probes.nc").unseen_error < 0.2
    run_python("-c", restart, ranks=2, cwd=tmp_path)


def command_parsers():
    actions = build_parser()._actions
    return next(a.choices for a in actions if isinstance(a, argparse._SubParsersAction))


def options_in(text):
    return set(re.findall(r"(?<=[`\[ (])--?[a-z][a-z-]*", text))


@pytest.mark.parametrize("command", command_parsers())
def test_the_commands_page_has_every_option_and_no_other(command):
    sections = dict(part.split("\n", 1) for part in read("docs/commands.md").split("\n## "))
    text = sections[command] + (sections["select"] if command == "cur" else "")
    # This counts the hidden ones too, which `cur` knows only so as to refuse them with a reason.
    actions = [a for a in command_parsers()[command]._actions if a.dest != "help"]

    assert options_in(text) == {name for action in actions for name in action.option_strings}
    for choice in (choice for action in actions for choice in action.choices or ()):
        assert f"`{choice}`" in text + sections["select"]


def test_the_python_page_has_every_public_name():
    fields = [
        field.name
        for record in (mpivcs.CUR, mpivcs.Partition)
        for field in dataclasses.fields(record)
    ]
    names = {
        *mpivcs.__all__,
        *dir(mpivcs.CUR),
        *dir(mpivcs.Partition),
        *dir(mpivcs.Scores),
        *fields,
        *table("select"),
    }
    documented = set(re.findall(r"\w+", " ".join(re.findall("`(.*?)`", prose("docs/python.md")))))
    assert {name for name in names if not name.startswith("_")} <= documented


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = (ROOT / page).parent / path if path else ROOT / page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_readme_lists_every_page():
    assert not [page for page in PAGES[1:] if f"]({page})" not in read("README.md")]
