"""The examples in the README and the docs run, and their links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = {page.name: page for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if code_of(page)])
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # for the pictures
    exec(compile(code_of(PAGES[name]), name, "exec"), {})


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_files_and_headings(name):
    for target, part in re.findall(r"\]\(([^)#]*)#?([^)]*)", PAGES[name].read_text()):
        path = PAGES[name].parent / (target or name)
        assert path.exists(), target
        titles = re.findall(r"^#+ (.*)", path.read_text(), re.M) if part else [""]
        assert part in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in titles], part


def test_the_readme_lists_every_page():
    readme = PAGES["README.md"].read_text()
    assert [name for name in PAGES if f"{name})" not in readme] == ["README.md"]


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"`([\w.]+)`", PAGES["reference.md"].read_text())
    recorded = re.findall(r"^[\w.]+", (ROOT / "tests/interface.txt").read_text(), re.M)
    inherited = r"(Extended|Unscented|Particle|IMM|Ensemble)\."
    assert sorted(listed) == sorted(x for x in recorded if not re.match(inherited, x))
