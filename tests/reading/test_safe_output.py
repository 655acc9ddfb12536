"""Users' text stays text, and output is written whole and never over earlier work."""

import csv
import io
from pathlib import Path

import pandas as pd
import pytest
from reading.samples import market, refusal, static

from equicon.data.output.escaping import for_latex, for_terminal, to_csv
from equicon.data.output.manifest import MANIFEST
from equicon.data.output.writing import new_file, new_folder

LABELS = ["<script>x</script>", "\\input{x}$_%", "\x1b[31mred", "=cmd|x", "@SUM(1)", "[b]x"]


@pytest.fixture(scope="module")
def fit():
    """A fit whose markets, products and parameters have names that are code somewhere."""
    frame = market()
    frame["market_ids"] = [LABELS[code] for code in pd.factorize(frame["market_ids"])[0]]
    frame["product_ids"] = [f"{LABELS[p % 6]}{p}" for p in frame["product_ids"]]
    frame = frame.assign(**{"=1+<i>": frame["size"] ** 2}).set_axis(frame["product_ids"].tolist())
    return static(frame, linear="1 + size + `=1+<i>` + C(market_ids)").estimate("nfxp")


@pytest.fixture(scope="module")
def run(fit, tmp_path_factory):
    fit.save(folder := tmp_path_factory.mktemp("run"))
    return folder


def texts(run, pattern):
    found = [file.read_text(encoding="utf-8") for file in run.rglob(pattern)]
    assert found
    return found


def test_text_stays_text_in_a_terminal_and_a_notebook(fit):
    for result in (fit, fit.analyze("elasticities")):
        assert "\x1b" not in repr(result)
        assert "<script>x" not in result._repr_html_()
    assert "&lt;script&gt;x" in fit._repr_html_()
    assert for_terminal("a\x1b[2J\r\u202eé\n") == "a\\x1b[2J\\r\\u202eé\n"


def test_text_stays_text_in_html(run):
    for page in texts(run, "*.html"):
        assert "&lt;script&gt;x" in page
        assert "<script>x" not in page
        assert "+<i>" not in page


def test_text_stays_text_in_latex(run):
    assert not any("\\input" in table or "\x1b" in table for table in texts(run, "*.tex"))
    assert for_latex("[a_1] & 5%\n\\x") == "{}[a\\_1] \\& 5\\% \\textbackslash{}x"


def test_text_stays_text_in_spreadsheets(run):
    frame = pd.DataFrame({"=a": ["+b", "c\r=d"], "n": [-1.5, 2]}, pd.Index(["@e", "-3"], name="-f"))
    rows = list(csv.reader(io.StringIO(to_csv(frame), newline="")))
    assert rows == [["'-f", "'=a", "n"], ["'@e", "'+b", "-1.5"], ["-3", "c\r=d", "2.0"]]
    cells = [
        c for text in texts(run, "*.csv") for row in csv.reader(io.StringIO(text)) for c in row
    ]
    assert "'=1+<i>" in cells
    assert not any(cell.startswith(("=", "@")) for cell in cells)


def contents(folder):
    files = (file for file in folder.rglob("*") if file.is_file() and file.name != MANIFEST)
    return {file.relative_to(folder).as_posix(): file.read_text() for file in files}


def write(folder, files, **options):
    with new_folder(folder, **options) as scratch:
        for name, text in files.items():
            (scratch / name).parent.mkdir(exist_ok=True)
            (scratch / name).write_text(text)


def test_earlier_output_is_kept_unless_asked_and_other_files_always(tmp_path):
    write(tmp_path, {"a": "old", "paper/draft.tex": "mine"})
    assert "--overwrite" in refusal(write, tmp_path, {"a": "new"})
    assert "is a file" in refusal(write, tmp_path / "a", {"a": "new"}, overwrite=True)
    assert "is a folder" in refusal(write, tmp_path, {"a": "new", "paper": ""}, overwrite=True)
    assert contents(tmp_path) == {"a": "old", "paper/draft.tex": "mine"}
    write(tmp_path, {"a": "new", "paper/b": "new"}, overwrite=True)
    assert contents(tmp_path) == {"a": "new", "paper/b": "new", "paper/draft.tex": "mine"}


def test_only_our_own_unchanged_files_are_replaced_or_deleted(tmp_path):
    write(tmp_path, {"a": "old", "b": "old", "old/c": "old", "old/d": "old", "gone/e": "old"})
    for name in ("b", "old/d", "old/e", "mine"):
        (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    assert "b has been changed" in refusal(write, tmp_path, {"a": "", "b": ""}, overwrite=True)
    assert "mine is not Equicon's" in refusal(write, tmp_path, {"mine": ""}, overwrite=True)
    assert "mine is not" in refusal(write, tmp_path, {"a": ""}, overwrite=True, replaces=["mine"])
    assert contents(tmp_path) == before
    write(tmp_path, {"a": "new"}, overwrite=True, replaces=["old/*", "gone/*"])
    assert contents(tmp_path) == {"a": "new"} | {n: t for n, t in before.items() if t == "mine"}
    assert not (tmp_path / "gone").exists()
    (tmp_path / MANIFEST).write_text("[damaged")
    assert "a is not" in refusal(write, tmp_path, {"a": ""}, overwrite=True)


@pytest.mark.parametrize("new", [new_folder, new_file])
def test_an_interrupted_write_leaves_nothing(new, tmp_path):
    with pytest.raises(KeyboardInterrupt), new(tmp_path / "out") as scratch:
        (scratch / "a" if scratch.is_dir() else scratch).write_text("half")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("failing", range(6))
def test_a_failure_while_files_are_replaced_puts_the_old_ones_back(failing, tmp_path, monkeypatch):
    write(tmp_path, old := {"a": "old", "b": "old"})
    moves, replace = iter(range(99)), Path.replace

    def move(source, target):
        if next(moves) == failing:
            raise OSError(28, "No space left on device")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", move)
    assert "No space" in refusal(write, tmp_path, {"a": "new", "b": "new"}, overwrite=True)
    assert contents(tmp_path) == old


def test_output_that_appeared_meanwhile_is_kept(tmp_path):
    def race():
        with new_folder(tmp_path / "out") as scratch:
            (scratch / "a").write_text("second")
            write(tmp_path / "out", {"a": "first"})

    assert "not empty" in refusal(race)
    assert contents(tmp_path) == {"out/a": "first"}
