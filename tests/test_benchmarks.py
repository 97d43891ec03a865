"""Every benchmark runs to its end at a tiny size. No time is asserted."""

import re
import runpy
import sys

import pytest
import treecorr
from direct import TESTS

from treecorr_pp._counting import patch

FOLDER = TESTS.parent / "benchmarks"
COMMANDS = [
    "active_accuracy --trials 2",
    "active_speed large",
    "alarms deep-field --draws 1",
    "auto_accuracy --size 1000 --skies 1 --bin-slops 0.4",
    "bitweights_labels 2",
    "bitweights_recovery OS2",
    "bitweights_speed 2000 1 1",
    "continuous sky",
    "continuous_alpha 1 2",
    "data_vector ensemble --surveys 3",
    "errors label-cov --draws 2",
    "exact_counts",
    "few_spectra practice --draws 1",
    "likelihood nz --draws 1",
    "maps amplitude --draws 1",
    "maps coverage --draws 1",
    "maps speed",
    "maps useless --draws 2",
    "mask accuracy",
    "mask alarms --draws 1",
    "mask scale",
    "mask speed",
    "paper 1 3 --scale 0.003 --folder .",
    "parameters clusters --draws 3",
    "parameters glass --draws 3",
    "parameters lensing --draws 3",
    "parameters splits --draws 3",
    "patches --size 1500 --npatches 8",
    "reading --size 100",
    "real_spectra weights --draws 1",
    "soft_labels --size 2000",
    "survey --size 1000 --npatch 4 --runs drop-in",
    "tomography --size 2000 --engines auto",
    "worth --draws 1 --figure worth.png",
]


def test_every_benchmark_is_listed():
    helpers = {"continuous_boxes", "patterned_surveys", "photo_z_survey", "scale"}
    assert {path.stem for path in FOLDER.glob("*.py")} - helpers == {
        command.split()[0] for command in COMMANDS
    }


@pytest.mark.examples
@pytest.mark.filterwarnings("ignore")  # So little data draws many.
@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.split()[0])
def test_a_benchmark_prints_its_figures(command, tmp_path, monkeypatch, capsys):
    name, *arguments = command.split()
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setenv("TINY_BENCHMARKS", "1")
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    # Some benchmarks change these two.
    monkeypatch.setattr(patch, "NGROUPS", patch.NGROUPS)
    monkeypatch.setattr(treecorr.util, "max_omp_threads", treecorr.util.max_omp_threads)
    runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d\.\d|\d{3}", printed)
    assert not re.search(r"\b(nan|inf)\b", printed, re.I), printed
