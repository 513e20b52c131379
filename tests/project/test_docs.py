"""The code in the README and the manual runs and prints what they show; so do the examples."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_prints_what_it_shows_and_its_links_resolve(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # tutorials save pictures
    text, names = page.read_text(), {}
    for code, shown in re.findall(
        r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", text, re.DOTALL
    ):
        exec(code, names)
        assert capsys.readouterr().out == shown
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


@pytest.mark.parametrize("name", ["spacecraft", "arbitrage"])
def test_the_papers_examples(example, name):
    assert example(name)["problem"].status == "optimal"


def test_the_demo_is_the_readmes_loop():
    loop = re.search(r"```python\n(.*?)```", PAGES[0].read_text(), re.DOTALL)[1]
    assert (ROOT / "examples" / "train.py").read_text().endswith(loop)
    assert "demo: $(READY)\n\t$(BIN)/python examples/train.py" in (ROOT / "Makefile").read_text()


def test_safety_filter(example, capsys):
    names = example("safety_filter")
    assert (
        "A stock CvxpyLayer fails" in capsys.readouterr().out and Path("safety_filter.png").exists()
    )
    assert sum(names["repaired"][-10:]) < sum(names["repaired"][:10]) / 3


def test_proved_filter(example):
    names = example("proved_filter")
    assert names["result"].region_proved and Path("proved_filter.png").exists()
    assert names["stuck_before"] > 0 == names["stuck_after"]


def test_pricing(example, capsys):
    assert example("pricing")["result"].status == "repaired" and Path("pricing.png").exists()
    before, least, with_margin, _ = map(int, re.findall(r"(\d+)% free", capsys.readouterr().out))
    assert before < least < with_margin and with_margin >= 95


def test_power_grid(example):
    names = example("power_grid")
    assert names["diagnosis"].irreducible and Path("power_grid.png").exists()
    assert names["problem"].status == "optimal"
    assert set(names["upgraded"]) & set(names["in_conflict"])


def test_regularizer(example):
    names = example("regularizer")
    assert names["result"].ok and names["radius"](names["model"]) <= 0.95 + 1e-6
    assert names["errors"]["constrained"] < 0.95 * names["errors"]["Adam"]
    assert Path("regularizer.png").exists()
