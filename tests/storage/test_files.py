import pickle

import numpy as np
import pytest
import treecorr
from direct import BINS, SAMPLES, Sample, counted, grid, measured
from numpy.testing import assert_allclose, assert_array_equal

import treecorr_pp as tpp
from treecorr_pp._storage.formats import Format

FORMATS = ["fits", "hdf5", "txt"]
JACKKNIFE = {"method": "jackknife", "cross_patch_weight": "match"}


def example(**options):
    s = Sample(1, n=80, m=30, nrand=150, weighted=True)
    cat, rand = s.catalog(patch_centers=grid(2), **options), s.randoms(patch_centers=grid(2))
    dd = counted(cat)
    dd.calculateXi(rr=counted(rand, cls=treecorr.NNCorrelation), dr=counted(cat, rand))
    return dd


def assert_same(one, two, rtol=0):
    for name in ("xi", "varxi", "weight", "npairs", "meanr", "tot", "cov"):
        assert_allclose(getattr(one, name), getattr(two, name), rtol=rtol, err_msg=name)
    assert_allclose(one.estimate_cov(**JACKKNIFE), two.estimate_cov(**JACKKNIFE), rtol=max(rtol, 1e-10))


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("design", [{}, {"strata": np.arange(80) % 2}])
def test_files_keep_every_term_and_treecorr_reads_the_table(form, design, tmp_path):
    dd, path = example(**design), str(tmp_path / "new folder" / f"w.{form}")
    dd.write(path)
    blank = tpp.PPNNCorrelation(BINS)
    blank.read(path)
    for loaded in (tpp.PPNNCorrelation.from_file(path), blank):
        assert loaded == dd
        assert_same(loaded, dd, 1e-13)
        assert_array_equal(loaded.label_cov(), dd.label_cov())
    plain = treecorr.Corr2.from_file(path)
    assert type(plain) is treecorr.NNCorrelation
    assert_allclose([plain.xi, plain.weight], [dd.xi, dd.weight], rtol=1e-9)


@pytest.mark.parametrize("form", FORMATS)
def test_counts_written_apart_make_the_same_estimate(form, tmp_path):
    s = Sample(2)
    cat, rand = s.catalog(patch_centers=grid(2)), s.randoms(patch_centers=grid(2))
    loaded = []
    for cats in ([cat], [cat, rand], [rand]):
        counted(*cats).write(tmp_path / f"c.{form}", write_patch_results=True, precision=16)
        loaded.append(tpp.PPNNCorrelation.from_file(tmp_path / f"c.{form}"))
    loaded[0].calculateXi(dr=loaded[1], rr=loaded[2])
    assert_same(loaded[0], measured(cat, rand), 1e-10)


@pytest.mark.parametrize("form", FORMATS)
def test_files_of_treecorr_are_read(form, tmp_path):
    s, path = Sample(3), str(tmp_path / f"w.{form}")
    theirs = measured(
        s.oracle(patch_centers=grid(4)), s.randoms(patch_centers=grid(4)), treecorr.NNCorrelation
    )
    theirs.write(path, write_patch_results=True, write_cov=True, precision=16)
    assert_same(tpp.PPNNCorrelation.from_file(path), theirs, 1e-10)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_released_files_still_open(form, version):
    assert_same(tpp.PPNNCorrelation.from_file(SAMPLES / f"correlation_v{version}.{form}"), example(), 1e-6)


def test_patches_can_be_left_out(tmp_path):
    dd = example()
    dd.write(tmp_path / "w.txt", write_patch_results=False)
    loaded = tpp.PPNNCorrelation.from_file(tmp_path / "w.txt")
    assert not loaded.results
    assert_allclose(loaded.cov, dd.cov)
    assert_allclose(np.loadtxt(tmp_path / "w.txt")[:, 3], dd.xi)


def test_text_saved_by_windows_is_read(tmp_path):
    text = (SAMPLES / "correlation_v1.txt").read_text()
    (tmp_path / "w.txt").write_bytes(text.replace("\n", "\r\n\r\n").encode("utf-8-sig"))
    assert_same(tpp.PPNNCorrelation.from_file(tmp_path / "w.txt"), example(), 1e-6)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("fraction", [0.05, 0.5, 0.8])
def test_a_file_cut_short_is_refused(form, fraction, tmp_path):
    whole = (SAMPLES / f"correlation_v1.{form}").read_bytes()
    (tmp_path / "cut").write_bytes(whole[: int(fraction * len(whole))])
    with pytest.raises(OSError, match="damaged|cut short|valid"):
        tpp.PPNNCorrelation.from_file(tmp_path / "cut")


def test_headers_are_never_run(tmp_path):
    (tmp_path / "w.txt").write_text(f"## {{'corr': open({str(tmp_path / 'made')!r}, 'w')}}\n# r_nom\n1\n")
    with pytest.raises(OSError, match="damaged"):
        tpp.PPNNCorrelation.from_file(tmp_path / "w.txt")
    assert not (tmp_path / "made").exists()


def test_other_bins_and_newer_versions_are_refused(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="different binning"):
        tpp.PPNNCorrelation(BINS, max_sep=0.5).read(SAMPLES / "correlation_v1.fits")
    with monkeypatch.context() as patch:
        patch.setattr("treecorr_pp._correlation.records.PAIR_COUNTS", Format("pp_vers", 99, "correlation"))
        example().write(tmp_path / "w.fits")
    with pytest.raises(OSError, match="version 99; upgrade"):
        tpp.PPNNCorrelation.from_file(tmp_path / "w.fits")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    (tmp_path / "w.txt").write_text("old")
    monkeypatch.setattr(np, "savetxt", None)
    with pytest.raises(TypeError):
        example().write(tmp_path / "w.txt")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("form", FORMATS)
def test_a_plain_count_keeps_its_patches(form, tmp_path):
    s, path = Sample(1, m=200), tmp_path / f"rr.{form}"
    first = tpp.wtheta(s.catalog(), s.randoms(), BINS, patch_centers=grid(2))
    first.rr.write(path)
    again = tpp.wtheta(
        s.catalog(), s.randoms(), BINS, patch_centers=grid(2), rr=tpp.PPNNCorrelation.from_file(path)
    )
    assert_allclose(again.cov, first.cov, rtol=1e-9)
    assert_allclose(treecorr.Corr2.from_file(str(path)).weight, first.rr.weight, rtol=1e-9)


@pytest.mark.parametrize("labeled", [True, False])
def test_files_and_pickles_forget_the_log_file(labeled, tmp_path):
    s, log = Sample(), tmp_path / "résumé.log"
    dd = counted(s.catalog() if labeled else s.oracle(), config=BINS | {"log_file": str(log), "verbose": 2})
    dd.write(tmp_path / "w.fits")
    saved = pickle.dumps(dd)
    log.unlink(missing_ok=True)  # TreeCorr opens only the first log of a process.
    for loaded in (tpp.PPNNCorrelation.from_file(tmp_path / "w.fits"), pickle.loads(saved)):
        assert_allclose(loaded.weight, dd.weight)
        assert not loaded.config.get("log_file")
    assert not log.exists()


def test_a_sound_file_of_another_kind_is_not_called_damaged(tmp_path):
    counted(Sample().oracle()).write(tmp_path / "plain.txt")
    with pytest.raises(OSError, match="plain.txt holds counts but no report"):
        tpp.Result.from_file(tmp_path / "plain.txt")
    with pytest.raises(OSError, match="NGCorrelation output file"):
        tpp.Result.from_file(SAMPLES / "lensing_v1.fits")
