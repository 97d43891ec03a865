"""The code in the README and the manual runs as it stands."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import yaml
from direct import TESTS

import treecorr_pp as tpp
from treecorr_pp._catalog import mask_randoms
from treecorr_pp._cli.main import main

ROOT = TESTS.parent
# test_txpipe.py runs that page. The tour quotes a few lines of a script.
PAGES = [ROOT / "README.md", *(p for p in sorted(ROOT.glob("docs/*.md")) if p.stem not in ("txpipe", "code"))]


def blocks(page):
    return re.findall(r"^```(python|sh|yaml)\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.examples
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
@pytest.mark.filterwarnings("error::treecorr_pp.PPWarning")  # even those that other tests ignore
def test_a_page_runs_without_errors_or_warnings(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(mask_randoms, "_FEWEST_PROBES", 10_000)  # A rougher RR is quicker.
    if "--examples data_examples" not in "".join(text for _, text in blocks(page)):
        shutil.copytree(ROOT / "data_examples", "data_examples")
    names = {}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "yaml":
            Path(text.split()[1]).write_text(text)  # Its first line is a comment with its name.
        for command in re.findall(r"(?:^|&& )treecorr-pp (.*)", text, re.M) if language == "sh" else []:
            assert main(shlex.split(command, comments=True)) == 0
    assert "treecorr-pp: warning" not in capsys.readouterr().err


def test_every_public_name_is_in_the_reference():
    api = (ROOT / "docs/api.rst").read_text()
    for name in set(tpp.__all__) - {"__version__"}:
        assert re.search(rf":: (treecorr_pp\.)?{name}\b", api), name


def test_the_citation_and_the_changelog_are_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == tpp.__version__
    assert f"## {tpp.__version__.rpartition('.')[0]}\n" in (ROOT / "docs/changelog.md").read_text()
