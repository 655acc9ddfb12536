"""Draws docs/figures from the package's own output: `python docs/scripts/figures.py [NAME ...]`."""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

import equicon
from equicon.report.drawing import COLOURS, add_legend, canvas, rendered

DOCS = Path(__file__).resolve().parents[1]
#: The figure of each model's page: a bundled spec, and an analysis of its fit.
MODELS = {
    "blp": ("blp", "merger"),
    "gowrisankaran-rysman": ("camcorders", "elasticities"),
    "melnikov": ("printers", "sales"),
    "carranza": ("cameras", "adoption"),
    "berry-pakes": ("pure-small", "elasticities"),
    "hendel-nevo": ("detergent", "durations"),
    "rust": ("bus", "fit"),
}
STEPS = [
    ("Read", "Spec, tables", "data"),
    ("Prepare", "Data", "a model's data"),
    ("Formulate", "Program", "program, a model's equations"),
    ("Solve", "Solution", "solvers"),
    ("Infer", "Result", "estimation, econometrics"),
    ("Analyse", "Analysis", "demand, a model's analyses"),
    ("Present", "text, figures, files", "report"),
]


def save(name, figure):
    (DOCS / "figures" / f"{name}.png").write_bytes(rendered(figure, "png", dpi=130))


def model(name):
    spec, analysis = MODELS[name]
    save(name, equicon.from_spec(spec).estimate("nfxp").analyze(analysis).figure())


def variables_of(page):
    """Run a page's code in an empty folder."""
    found = {}
    code = re.findall(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(code), found)
    return found


def scanner():
    save("scanner-durations", variables_of("scanner-study.md")["durations"].figure())


def study():
    found = variables_of("study.md")
    for name, variable in {"response": "response", "merger": "merger", "models": "both"}.items():
        save(f"study-{name}", found[variable].figure())


def speed():
    """The table of other software in performance.md, which benchmarks/speed.py measures."""
    text = (DOCS / "performance.md").read_text("utf-8").split("## Other software")[1]
    lines = [line for line in text.split("\n## ")[0].splitlines() if line.startswith("| ")]
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[1:]]
    figure, axes = canvas(1.0 + 0.65 * len(rows))
    for at, label in enumerate(("PyBLP", "Equicon, MPEC", "Equicon, NFXP")):
        seconds = [float(row[1 + at]) for row in rows]
        places = [place + 0.27 * (at - 1) for place in range(len(rows))]
        bars = axes.barh(places, seconds, 0.25, label=label, color=COLOURS[at - 1])
        axes.bar_label(bars, [f"{value:g} s" for value in seconds], padding=3, fontsize=8)
    axes.set_yticks(range(len(rows)), [row[0] for row in rows])
    axes.set_xlabel("seconds to estimate")
    axes.margins(x=0.15)
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    add_legend(figure, axes)
    save("speed", figure)


def architecture():
    figure = Figure(figsize=(6.2, 4.4), layout="constrained")
    axes = figure.add_subplot(xlim=(0, 10), ylim=(len(STEPS) - 0.5, -1.1))
    axes.axis("off")
    for x, title in ((1.4, "Step"), (4.3, "Value that it makes"), (7.9, "Where")):
        axes.text(x, -0.85, title, ha="center", weight="bold")
    box = {"boxstyle": "round,pad=0.35", "facecolor": "#e3eff7", "edgecolor": COLOURS[0]}
    for at, (step, value, where) in enumerate(STEPS):
        axes.text(1.4, at, step, ha="center", va="center")
        axes.text(4.3, at, value, ha="center", va="center", bbox=box)
        axes.text(7.9, at, where, ha="center", va="center", color="#555")
        if at:
            axes.annotate("", (4.3, at - 0.24), (4.3, at - 0.76), arrowprops={"arrowstyle": "->"})
    save("architecture", figure)


if __name__ == "__main__":
    others = {"study": study, "scanner": scanner, "speed": speed, "architecture": architecture}
    for name in sys.argv[1:] or [*MODELS, *others]:
        others[name]() if name in others else model(name)
