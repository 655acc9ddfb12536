"""Every model's report and explanation, opened in Chromium on a desktop and on a phone."""

import pytest

import equicon
from equicon.api.registry import MODELS

#: Changes that make each model's bundled spec quick.
SMALL = {
    "blp": {"simulation": {"markets": 15, "products": 10}, "nodes": 3},
    "berry-pakes": {"draws": 50},
    "carranza": {"draws": 20},
    "gowrisankaran-rysman": {
        "simulation": {"periods": 30, "products": 15},
        "draws": 6,
        "refinements": 0,
    },
    "hendel-nevo": {
        "simulation": {"households": 30, "periods": 50, "types": 1},
        # So few households leave these open, and the likelihood then has several maxima.
        "fixed": {"consumption[1]": 2.5, "storage_squared[1]": 0.24},
        "inventory_steps": 8,
        "price_degree": 1,
        "shock_nodes": 3,
    },
}
WIDTHS = {"desktop": 1280, "phone": 360}
SECTIONS = ["verdict", "warnings", "estimates", "fit", "analyses", "time", "iterations", "paths"]


@pytest.fixture(scope="module", params=MODELS)
def written(request, browser, tmp_path_factory):
    """A comparison, and the folder with its pages."""
    folder = tmp_path_factory.mktemp("pages")
    model = equicon.from_spec(request.param, **SMALL.get(request.param, {}))
    comparison = model.compare()
    comparison.save(folder)
    model.explain().save(folder, overwrite=True)
    return comparison, folder


@pytest.fixture
def opened(browser):
    """Opens a file, and afterwards checks that it fetched nothing and logged no error."""
    context, faults = browser.new_context(offline=True), []

    def open_page(file, width):
        page, address = context.new_page(), file.as_uri()
        page.set_viewport_size({"width": width, "height": 800})
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("request", lambda r: r.url.startswith((address, "data:")) or faults.append(r.url))
        page.goto(address)
        page.evaluate("document.querySelectorAll('details').forEach(d => d.open = true)")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert not page.locator("script, link[href]:not([href^='data:'])").count()
        return page

    yield open_page
    context.close()
    assert not faults


@pytest.mark.parametrize("screen", WIDTHS)
def test_the_report(written, opened, screen):
    comparison, folder = written
    page = opened(folder / "report.html", WIDTHS[screen])
    assert comparison.agree
    sections = page.locator("main > [id]").evaluate_all("all => all.map(e => e.id)")
    expected = [name for name in SECTIONS if name != "warnings" or comparison.warnings]
    assert [name for name in sections if name in SECTIONS] == expected
    assert page.inner_text("#verdict strong") == comparison.verdict
    assert page.locator("#verdict").bounding_box()["y"] < 200
    rows = [row.split("\t") for row in page.locator("#estimates tbody tr").all_inner_texts()]
    shown = {row[0]: float(row[1]) for row in rows}
    assert shown == pytest.approx(comparison.params["mpec"].to_dict(), rel=5e-3)
    assert page.locator("#paths img").count() == 2
    assert page.locator("article").count()
    assert "It failed with" not in page.inner_text("main")
    assert page.locator("#warnings li").all_text_contents() == comparison.warnings


@pytest.mark.parametrize("screen", WIDTHS)
def test_the_explanation(written, opened, screen):
    comparison, folder = written
    page = opened(folder / "explain.html", WIDTHS[screen])
    model = comparison.mpec.model
    programs = [model.program(), *(write(None) for write in model.later_stages().values())]
    blocks = [block for program in programs for block in program.blocks]
    assert page.locator(".block h3 code").all_text_contents() == [block.name for block in blocks]
    assert all(block.meaning for block in blocks)
    equations = page.locator(".equation")
    assert equations.count() == len(blocks) + len(programs), (
        "each block and objective needs `latex`"
    )
    assert not page.locator(".equation code").count(), "an equation could not be read"
    assert "\\" not in "".join(equations.all_text_contents()), "a LaTeX command is unknown"
    assert page.locator("math").evaluate_all("all => all.every(e => e.clientHeight > 0)")
    assert page.locator("#sparsity img").is_visible()


def test_names_from_the_data_stay_text(opened, tmp_path):
    name = "<b>size</b> & $x^$"
    sample = equicon.from_spec("blp", **SMALL["blp"]).tables["products"].frame
    model = equicon.BLP(
        sample.rename(columns={"x1": name}), linear=f"1 + `{name}`", random=f"0 + `{name}`", nodes=3
    )
    model.estimate().save(tmp_path)
    model.explain().save(tmp_path, overwrite=True)
    for file in ("report.html", "explain.html"):
        page = opened(tmp_path / file, WIDTHS["phone"])
        assert name in page.inner_text("main")
        assert not page.locator("b").count()
