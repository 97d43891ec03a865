"""Every command that the manual gives for a figure runs to its end at a tiny size. No time is asserted."""

import re
import runpy
import shutil
import sys

import pytest
import treecorr
from direct import TESTS

from treecorr_pp._catalog import mask_randoms
from treecorr_pp._counting import patch

FOLDER = TESTS.parent / "benchmarks"
MANUAL = "".join(page.read_text() for page in sorted(TESTS.parent.glob("docs/*.md")))
#: What is added to each script's commands to make them quick. The last value of an option counts.
QUICK = {
    "active_accuracy": "--trials 5",
    "alarms": "--draws 1",
    "auto_accuracy": "--size 1000 --skies 1 --bin-slops 0.4",
    "data_vector": "--surveys 3 --size 1000",
    "errors": "--draws 2",
    "few_spectra": "--draws 2",
    "likelihood": "--draws 2",
    "maps": "--draws 2 --null-repeats 1",
    "mask": "--draws 1",
    "paper": "--scale 0.003 --folder .",
    "parameters": "--draws 3",
    "patches": "--size 1500 --npatches 8",
    "real_spectra": "--draws 2",
    "soft_labels": "--size 2000",
    "survey": "--size 1000 --npatch 4",
    "tomography": "--size 2000",
}
#: These scripts take their sizes by position, so the quick values replace those of the manual.
BY_POSITION = {
    "bitweights_labels": "2",
    "bitweights_recovery": "OS2",
    "bitweights_speed": "2000 1 1",
    "continuous_alpha": "1 2",
}


def quick_form(command):
    name, _, arguments = command.partition(".py")
    return " ".join([name, *BY_POSITION.get(name, f"{arguments} {QUICK.get(name, '')}").split()])


COMMANDS = sorted({*map(quick_form, re.findall(r"^    python benchmarks/([^#\n]*)", MANUAL, re.M))})


def test_a_figure_rests_on_every_benchmark():
    helpers = {"continuous_boxes", "patterned_surveys", "photo_z_survey", "scale"}
    cited = {command.split()[0] for command in COMMANDS}
    assert {path.stem for path in FOLDER.glob("*.py")} - helpers == cited


@pytest.mark.examples
@pytest.mark.filterwarnings("ignore")  # So little data draws many.
@pytest.mark.parametrize("command", COMMANDS)
def test_a_benchmark_prints_its_figures(command, request, tmp_path, monkeypatch, capsys):
    name, _, arguments = command.partition(" ")
    if re.search("shared/data|zcosmos|learned|real_spectra useless|bright", command):
        arguments = arguments.replace("../shared/data", str(request.getfixturevalue("shared")))
    if "glass" in command:
        pytest.importorskip("numpy", minversion="2.1", reason="GLASS needs NumPy 2.1")
    if "firecrown" in command:
        pytest.importorskip("firecrown")
    if "cosmosis" in command and not shutil.which("cosmosis"):
        pytest.skip("CosmoSIS is not installed")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setenv("TINY_BENCHMARKS", "1")
    monkeypatch.setattr(sys, "argv", [name, *arguments.split()])
    monkeypatch.setattr(mask_randoms, "_FEWEST_PROBES", 10_000)
    # Some benchmarks change these two.
    monkeypatch.setattr(patch, "NGROUPS", patch.NGROUPS)
    monkeypatch.setattr(treecorr.util, "max_omp_threads", treecorr.util.max_omp_threads)
    runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d\.\d|\d{3}|\d of \d", printed)
    assert not re.search(r"\b(nan|inf)\b", printed, re.I), printed
