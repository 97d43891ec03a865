import os
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import sacc
import treecorr
import yaml
from astropy.table import Table
from direct import BINS, TESTS, Sample, measured
from mpi_launcher import mpiexec
from numpy.testing import assert_allclose

import treecorr_pp as tpp
from treecorr_pp._cli import config, run
from treecorr_pp._cli.key_types import typed
from treecorr_pp._cli.main import main
from treecorr_pp._correlation.state import terms_of

EXAMPLES = TESTS.parent / "data_examples"


@pytest.fixture
def s(tmp_path, monkeypatch):
    """A small run, in the working folder."""
    monkeypatch.chdir(tmp_path)
    s = Sample(1)
    s.z = s.rng.random(300)
    columns = np.c_[s.xy, s.noisy, s.truth, s.z**1.2, s.z + 0 * s.truth, s.xy[:, 0] > 0.5]
    np.savetxt("cat.txt", columns, header="x y p t zp zs side")
    np.savetxt("rand.txt", s.rand, header="x y")
    config = {"file_name": "cat.txt", "rand_file_name": "rand.txt", "x_col": "x", "y_col": "y", "npatch": 4}
    config |= {"noisy_col": "p", "truth_col": "t", "nn_file_name": "out/w.txt"}
    Path("run.yaml").write_text(yaml.dump(config | BINS))
    return s


def written():
    return tpp.Result.from_file("out/w.txt")


def test_zcosmos_reproduces_the_expected_values(shared, tmp_path, capsys):
    folder = shared / "zcosmos"
    config = {"file_name": str(folder / "catalog.csv"), "rand_file_name": str(folder / "randoms.csv")}
    config |= {"ra_col": "ra", "dec_col": "dec", "ra_units": "deg", "dec_units": "deg", "bin_slop": 0}
    config |= {"min_sep": 0.2, "max_sep": 10, "nbins": 6, "sep_units": "arcmin", "noisy_col": "noisy"}
    config |= {"truth_col": "truth", "nn_file_name": str(tmp_path / "w.txt"), "cache_dir": str(tmp_path)}
    (tmp_path / "run.yaml").write_text(yaml.dump(config))
    expected = np.genfromtxt(folder / "expected.csv", delimiter=",", names=True)
    for column, overrides in (
        ("oracle", ["truth_col=truth_all"]),
        ("pp_distinct", ["normalization=distinct"]),
        ("pp", []),
    ):
        capsys.readouterr()
        assert main(["run", str(tmp_path / "run.yaml"), *overrides]) == 0
        table = np.genfromtxt(tmp_path / "w.txt", names=True, skip_header=1)
        assert_allclose(table["xi"], expected[column], atol=1e-6)
    assert_allclose(table["xi_naive"], expected["naive"], atol=1e-6)
    assert "is not significant" in capsys.readouterr().out


def test_the_examples_are_remade_and_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "--examples", "made"]) == 0
    for name in ("catalog.csv", "config.yaml"):
        assert Path("made", name).read_text() == (EXAMPLES / name).read_text()
    assert main(["demo", "--examples", "made"]) == 1
    outputs = ["sacc_file_name=w.sacc", "nn_file_name=wtheta.fits"]
    assert main(["run", str(EXAMPLES / "config.yaml"), *outputs]) == 0
    assert sorted(os.listdir()) == ["made", "w.sacc", "wtheta.fits", "wtheta.png"]
    assert_allclose(sacc.Sacc.load_fits("w.sacc").mean, tpp.Result.from_file("wtheta.fits").xi)


def test_the_help_shows_the_example_config(capsys):
    with pytest.raises(SystemExit):
        main(["run", "--help"])
    shown = capsys.readouterr().out
    assert all(line in shown for line in (EXAMPLES / "config.yaml").read_text().splitlines())
    assert "docs/command.md" in shown


def test_demo(tmp_path, capsys):
    assert main(["demo", "--output", str(tmp_path / "demo.png")]) == 0
    lines = capsys.readouterr().out.splitlines()
    start = next(k for k, line in enumerate(lines) if "oracle" in line) + 1
    _, oracle, naive, corrected, sigma = np.loadtxt(lines[start : start + 10]).T
    assert (np.abs(corrected - oracle) < 3 * sigma).all() and naive[1] < oracle[1] - 2 * sigma[1]
    assert (tmp_path / "demo.png").stat().st_size > 0


def test_a_plain_corr2_config_gives_the_table_of_corr2(s):
    np.savetxt("cat2.txt", s.rng.random((200, 2)), header="x y")
    config = {
        "file_name": ["cat.txt", "cat2.txt"],
        "rand_file_name": "rand.txt rand2.txt",
        "x_col": 1,
        "y_col": 2,
    }
    np.savetxt("rand2.txt", s.rng.random((200, 2)), header="x y")
    config |= BINS | {
        "var_method": "jackknife",
        "cross_patch_weight": "simple",
        "precision": 10,
        "verbose": 0,
    }
    treecorr.corr2(config | {"nn_file_name": "theirs.txt"})
    Path("plain.yaml").write_text(yaml.dump(config | {"nn_file_name": "ours.txt"}))
    assert main(["run", "plain.yaml"]) == 0
    ours, theirs = (np.genfromtxt(name, names=True, skip_header=1) for name in ("ours.txt", "theirs.txt"))
    assert ours.dtype.names == theirs.dtype.names
    assert_allclose(ours.tolist(), theirs.tolist(), rtol=1e-6)


def test_designs_calibration_low_mem_and_tomography(s):
    def expected(cat):
        return tpp.wtheta(cat, s.randoms(), BINS).xi

    for overrides, cat in (
        (["strata_col=side", "low_mem=true"], s.catalog(strata=s.xy[:, 0] > 0.5)),
        (["label_prob_eval=0.3"], s.catalog(label_prob=np.full(300, 0.3))),
        (["calibrate=linear", "keep_given=false", "engine=direct", "low_mem=64"], s.catalog().calibrated()),
        (["calibrate=linear", "patch_method=local"], s.catalog().calibrated()),
    ):
        assert main(["run", "run.yaml", *overrides]) == 0
        assert_allclose(written().xi, expected(cat), atol=1e-6)
    tomography = ["z_edges=[0, 0.5, 1]", "z_phot_col=zp", "z_spec_col=zs", "noisy_col=null", "truth_col=null"]
    assert main(["run", "run.yaml", *tomography, "strata_col=side"]) == 0
    cat = s.catalog(noisy=s.z**1.2 < 0.5, truth=(s.z < 0.5) + 0 * s.truth, strata=s.xy[:, 0] > 0.5)
    assert_allclose(tpp.Tomography.from_file("out/w.txt")[0, 0].xi, expected(cat), atol=1e-6)


def test_plan(s, capsys):
    assert main(["plan", "run.yaml", "--sizes", "100", "200", "--plot", "plan.png"]) == 0
    assert (
        str(tpp.plan(s.catalog(), s.randoms(), BINS, npatch=4, sizes=[100, 200])) in capsys.readouterr().out
    )
    assert Path("plan.png").exists() and not Path("out").exists()


def test_a_config_saved_on_windows(s):
    text = Path("run.yaml").read_text().replace("npatch", "NPatch").replace("\n", "\r\n")
    Path("run.yaml").write_bytes(text.encode("utf-16"))
    assert main(["run", "run.yaml"]) == 0
    assert_allclose(written().xi, s.xi(), atol=1e-6)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("nosy_col=p", "Did you mean noisy_col"),
        ("truth_col=zs", "must be 0, 1 or missing"),
        ("truth_col=tt", "not a column"),
        ("file_name=absent.txt", "absent.txt: No such file"),
        ("rand_file_name=null", "rand_file_name or mask_file"),
        ("w_col=zp", "Set rand_w_col"),
        ("nn_file_name=cat.txt", "would overwrite"),
        ("nn_file_name=cat.txt/w.txt", "Cannot write"),
        ("plot_file_name=w.doc", "must end in"),
        ("sacc_file_name=w.sacc", "needs sep_units"),
        ("gg_file_name=gg.txt", "another kind"),
        ("npatch=many", "npatch must be a whole number"),
        ("npatch=100000", "limit"),
        ("nbins=1e9", "limit"),
        ("min_sep=0", "min_sep"),
        ("max_sep=[1]", "max_sep"),
        ("z_phot_col=zp", "needs z_edges"),
        ("mask_nest=true", "only used with mask_file"),
        ("mask_file=cat.txt", "mask cat.txt"),
        ("oops", "key=value"),
    ],
)
def test_user_errors_are_one_line(s, override, message, capsys):
    assert main(["run", "run.yaml", override]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("treecorr-pp: error:") and message in line


@pytest.mark.parametrize("text", ["", "a: [1", "nbins: 1\nnbins: 2", "a: !!python/name:os.getcwd"])
def test_bad_configs_are_one_line(s, text, capsys):
    Path("run.yaml").write_text(text)
    assert main(["run", "run.yaml"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "run.yaml" in line


def test_a_killed_run_resumes(s, processed):
    script = """
import os, signal
from treecorr_pp._cli.main import main
from treecorr_pp._counting import loop
count = loop.count
def dying(counter, job, *options):
    return count(counter, job, *options) if job.summaries[0][0].row["m"] else os.kill(os.getpid(), signal.SIGKILL)
loop.count = dying
main(["run", "run.yaml"])
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    assert os.listdir("out") == ["w.txt.counts"]
    assert main(["run", "run.yaml"]) == 0
    assert len(processed) == 1 and os.listdir("out") == ["w.txt"]
    assert_allclose(written().xi, s.xi(), atol=1e-6)


def test_mpi_run_writes_once_and_fails_without_hanging(s):
    assert main(["run", "run.yaml"]) == 0
    serial = written()
    done = mpiexec(3, "-m", "treecorr_pp", "run", "run.yaml", "low_mem=true", "save_patch_dir=patches")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Wrote") == 1
    assert_allclose(written().cov, serial.cov)
    failed = mpiexec(2, "-m", "treecorr_pp", "run", "run.yaml", "truth_col=zs")
    assert (
        failed.returncode and "must be 0, 1 or missing" in failed.stderr and "Traceback" not in failed.stderr
    )


def test_mpi_library():
    done = mpiexec(4, str(TESTS / "mpi_checks.py"))
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("passed") == 4


def test_a_basis(s):
    assert main(["run", "run.yaml", "basis=spline", "basis_size=5", "basis_file_name=curve.txt"]) == 0
    expected = tpp.wtheta(
        s.catalog(), s.randoms(), BINS, npatch=4, basis=tpp.continuous.Spline(0.02, 0.4, 5, log=True)
    )
    assert_allclose(np.loadtxt("curve.txt").T, list(expected.curve.table().values()))


@pytest.mark.parametrize(
    "options", [{}, {"weighting": "iip"}, {"nmu": 3}, {"parent": "all.fits", "angular_bins": [0.1, 5, 3]}]
)
def test_bit_weights(s, options, capsys):
    points, rand = (s.rng.random((n, 3)) + [0, 0, 3] for n in (300, 500))
    bits, position = s.rng.integers(-(2**63), 2**63, (200, 2)), {"x_col": "x", "y_col": "y", "z_col": "z"}
    for name, rows, more in (
        ("all", points, {}),
        ("seen", points[:200], {"BITWEIGHTS": bits}),
        ("rand", rand, {}),
    ):
        Table(dict(zip("xyz", rows.T)) | more).write(f"{name}.fits")
    config = (
        BINS | position | options | {"min_sep": 0.1, "bits_col": "bitweights", "nn_file_name": "out/w.txt"}
    )
    Path("run.yaml").write_text(yaml.dump(config | {"file_name": "seen.fits", "rand_file_name": "rand.fits"}))
    assert main(["run", "run.yaml", "npatch=3"]) == 0
    cat, rand = tpp.bitweights.PIPCatalog("seen.fits", config), tpp.PPCatalog("rand.fits", position)
    assert_allclose(written().xi, measured(cat, rand, tpp.bitweights.PIPNNCorrelation, config).xi, atol=1e-6)
    assert ("mu" in capsys.readouterr().out.split()) == ("nmu" in options)
    assert main(["run", "run.yaml", "noisy_col=x"]) == 1


def test_learning_fitted_chances_weights_and_a_parent_size(s):
    features = ["feature_cols=[zp, side]", "label_prob=fit", "noisy_w_eval=1+side"]
    assert main(["run", "run.yaml", *features, "learn=true", "folds=3", "floor=0.2"]) == 0
    result, side = written(), 1.0 * (s.xy[:, 0] > 0.5)
    centers = terms_of(result.dd).sides[0].patches["center"][:, :2]
    cat = s.catalog(features=np.c_[s.z**1.2, side], label_prob="fit", noisy_w=1 + side, patch_centers=centers)
    wanted = tpp.wtheta(cat.learned(folds=3, floor=0.2), s.randoms(), BINS)
    assert_allclose([result.xi, result.naive], [wanted.xi, wanted.naive], atol=1e-6)
    rows = np.loadtxt("cat.txt")
    np.savetxt("cut.txt", rows[(s.noisy > 0) | ~np.isnan(s.truth)], header="x y p t zp zs side")
    assert main(["run", "run.yaml", "file_name=cut.txt", "parent_size=300"]) == 0
    assert_allclose(written().xi, s.xi(), atol=1e-6)
    assert main(["run", "run.yaml", "floor=0.2"]) == 1


def test_learning_for_tomography_under_mpi(s):
    keys = ["noisy_col=null", "truth_col=null", "z_edges=[0,0.5,1.1]", "z_phot_col=zp", "z_spec_col=zs"]
    keys += ["feature_cols=[zp]", "label_prob=fit", "learn=true", "folds=2"]
    assert main(["run", "run.yaml", *keys]) == 0
    serial = tpp.Tomography.from_file("out/w.txt")
    done = mpiexec(2, "-m", "treecorr_pp", "run", "run.yaml", *keys)
    assert done.returncode == 0, done.stderr
    assert_allclose(tpp.Tomography.from_file("out/w.txt").cov, serial.cov, rtol=1e-6)


def test_every_key_has_a_type():
    for key in config.KEYS | run.KEYS:
        with pytest.raises(ValueError, match=key):
            typed(key, [{"not": ["a value"]}, {}])


@pytest.mark.filterwarnings("ignore::treecorr_pp.PPWarning")
@pytest.mark.parametrize(
    ("before", "change"),
    [
        ("", "label_prob=3e-1"),
        ("feature_cols=zp", "label_prob=FIT"),
        ("", "strata_col=side"),
        ("", "noisy_w_col=zp"),
        ("rand_w_col=0", "w_col=zp"),
        ("", "labeled_eval=(t>=0)&(x>0.1)"),
        ("", "flag_eval=x>0.9"),
        ("", "every_nth=2"),
        ("", "rand_w_col=x"),
        ("", "normalization=distinct"),
        ("", "nn_statistic=simple"),
        ("var_method=bootstrap", "seed=1e1"),
        ("", "npatch=5"),
        ("", "var_method=sample"),
        ("", "cross_patch_weight=mean"),
        ("bin_slop=1", "engine=direct"),
        ("", "calibrate=Platt"),
        ("calibrate=linear", "folds=3"),
        ("calibrate=linear", "floor=4e-1"),
        ("feature_cols=zp,side", "learn=yes"),
    ],
)
def test_each_key_changes_the_result(s, before, change):
    found = []
    for overrides in (before.split(), [*before.split(), change]):
        assert main(["run", "run.yaml", *overrides]) == 0
        found.append([written().xi, written().sigma])
    assert not np.allclose(*found, rtol=1e-6)


WITHOUT_EFFECT = """floor=0.1 folds=3 keep_given=no area=1 nz_edges=[0,1] pairs=all lensing_pairs=all shear_pairs=all
nrandoms=100 rr_nrandoms=100 mask_nest=yes source_g1_col=x source_nz_file=a z_phot_col=zp basis_size=4 match_radius=1
truth_id_col=x nrealizations=5 k_col=x flip_g2=yes m2_uform=Schneider"""


@pytest.mark.parametrize("change", WITHOUT_EFFECT.split())
def test_a_key_that_would_do_nothing_is_named(s, capsys, change):
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        main(["run", "run.yaml", change])
    assert change.partition("=")[0] in capsys.readouterr().err


def test_a_correction_fields_and_a_covariance_reach_the_export(s):
    np.save("cov.npy", np.eye(4))
    keys = [
        "correction=blend",
        "spec_field_col=side",
        "sep_units=rad",
        "sacc_file_name=w.sacc",
        "cov=cov.npy",
    ]
    assert main(["run", "run.yaml", *keys]) == 0
    wanted = tpp.wtheta(
        s.catalog(spec_field=s.xy[:, 0] > 0.5), s.randoms(), BINS, correction="blend", npatch=4
    )
    assert_allclose(written().xi, wanted.xi, atol=1e-6)
    beyond = sacc.Sacc.load_fits("w.sacc").covariance.dense - np.eye(4)
    assert_allclose(np.triu(beyond, 1), np.triu(wanted.dd.added_cov(), 1), atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "times"), [([], 1), (["engine=trees"], 0), (["nbins=60"], 0), (["bin_slop=1"], 0)]
)
def test_a_long_run_on_trees_is_told_once_of_the_quicker_engine(s, capsys, monkeypatch, changes, times):
    monkeypatch.setattr(run, "_LONG_RUN", 0)
    with warnings.catch_warnings(action="ignore"):
        main(["run", "run.yaml", *changes])
    assert capsys.readouterr().err.count("with engine=auto") == times
