import csv
import io
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import treecorr
import yaml
from direct import SAMPLES
from numpy.testing import assert_allclose

from treecorr_pp._cli.main import main
from treecorr_pp.active import Campaign, _todo

BINS = {"min_sep": 0.1, "max_sep": 0.6, "nbins": 2, "num_threads": 1}
ROWS = np.arange(150)
X, Y, SCORES = ROWS * 47 % 151 / 151, ROWS * 31 % 157 / 157, (ROWS % 9 + 1) / 10
TRUTH, IDS = (ROWS % 9 + ROWS % 4 > 5).astype(int), 123456789012345678 + ROWS


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_catalog(IDS)
    config = {"file_name": "cat.csv", "x_col": "x", "y_col": "y", "score_col": "p", "id_col": "id", "seed": 1}
    Path("c.yaml").write_text(yaml.dump(config | BINS | {"flag_col": "flag"}))


def write_catalog(ids):
    save("cat.csv", [["id", "x", "y", "p", "flag"], *zip(ids, X, Y, SCORES, 1 * (ROWS % 10 == 3))])


def save(name, rows, encoding="utf-8", **options):
    with open(name, "w", newline="", encoding=encoding) as file:
        csv.writer(file, **options).writerows(rows)


def label(*arguments):
    return main(["label", "c.yaml", *arguments])


def answers():
    return {int(k): v for k, v in json.loads(Path("c.campaign.json").read_text())["answers"].items()}


def twin():
    cat = treecorr.Catalog(x=X, y=Y, w=1.0 * (ROWS % 10 != 3), keep_zero_weight=True)
    return Campaign(cat, SCORES, BINS, rng=1)


def todo(count=8, words=("0", "1")):
    """The header and rows of a new table, filled in, and their rows in the catalog."""
    assert label("--todo", "todo.csv", "--count", str(count)) == 0
    header, *table = csv.reader(io.StringIO(Path("todo.csv").read_text()))
    rows = twin().suggest(count)
    return header, [[*cells[:-1], words[TRUTH[row]]] for cells, row in zip(table, rows)], rows


def test_the_loop_asks_corrects_and_survives_the_end_of_input(monkeypatch, capsys):
    a, b, c, d = twin().suggest(4)
    monkeypatch.setattr(sys, "stdin", io.StringIO(f"y\nwhat\n\nNo\nb\nyes\ns\nc {IDS[a]}\nn\nc 5\ne\n"))
    assert label() == 0
    assert answers() == {a: 0, b: 1, c: None}
    out = capsys.readouterr().out
    assert f"ID {IDS[d]}  x {X[d]:.10g}" in out and "(was n)" in out and "0 answered objects" in out
    monkeypatch.setattr(sys, "stdin", io.StringIO("y\ny\n"))
    assert label("--skipped") == 0
    assert answers() == {a: 0, b: 1, c: 1}


def test_the_loop_shows_the_precision_and_writes_the_result(monkeypatch, capsys):
    campaign = twin()
    campaign.record(rows := campaign.suggest(70), TRUTH[rows])
    monkeypatch.setattr(sys, "stdin", io.StringIO("".join(f"{y}\n" for y in TRUTH[rows]) + "q\n"))
    assert label("--precision", "0.05", "nn_file_name=w.txt", "plot_file_name=w.png") == 0
    estimate, out = campaign.estimate(), capsys.readouterr().out
    assert f"70 labeled; pairs to ±{estimate.precision().max():.1%}" in out
    assert f"about {estimate.labels_needed(0.05)} more for ±5%" in out
    assert_allclose(np.genfromtxt("w.txt", names=True, skip_header=1)["pairs"], estimate.pairs)
    assert Path("w.png").stat().st_size
    save("rand.csv", [["x", "y"], *np.random.default_rng(0).random((500, 2))])
    assert label("--report", "rand_file_name=rand.csv", "rand_flag_col=0") == 0
    assert "1 + w to ±" in capsys.readouterr().out


def test_ctrl_c_loses_nothing():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(
        [sys.executable, "-m", "treecorr_pp", "label", "c.yaml"],
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        **pipes,
    ) as process:
        print("y\nn", file=process.stdin, flush=True)
        assert any(line.startswith("2 labeled") for line in process.stdout)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0 and not process.stderr.read()
    assert answers() == dict(zip(twin().suggest(2), (1, 0)))


@pytest.mark.parametrize(
    ("words", "options"),
    [
        (("0", "1"), {}),
        (("No", " YES "), {"delimiter": ";", "encoding": "utf-8-sig"}),
        (("FALSE", "TRUE"), {"delimiter": "\t", "encoding": "utf-16"}),
        (("n", "1.0"), {"quoting": csv.QUOTE_ALL}),
    ],
)
def test_a_table_survives_a_spreadsheet(words, options):
    header, table, rows = todo(words=words)
    table = [
        [key, "1.2E+17", f"{float(x):.2f}", y, answer, "a note, or two"] for key, _, x, y, answer in table
    ]
    save("done.csv", [[*map(str.upper, header), "Notes"], *sorted(table), [""] * 6], **options)
    assert label("--read", "done.csv") == 0
    assert answers() == dict(zip(rows, TRUTH[rows]))


def test_blank_and_deleted_rows_come_again(capsys):
    header, table, rows = todo()
    table[1][-1], table[5][-1] = "", "skip"
    save("todo.csv", [header, *table[:3], *table[4:]])
    assert label("--read", "todo.csv", "--todo", "next.csv") == 0
    out = capsys.readouterr().out
    assert "Read 6 answers from todo.csv; 1 rows were blank" in out and "out of order (5)" in out
    assert [line.split(",")[0] for line in Path("next.csv").read_text().split()[1:3]] == [
        table[1][0],
        table[3][0],
    ]
    assert answers()[rows[5]] is None
    save("todo.csv", [header, [*table[0][:-1], 1 - TRUTH[rows[0]]]])
    assert label("--read", "todo.csv") == 0
    assert f"replace 1 earlier answers: {IDS[rows[0]]}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t[4].__setitem__(-1, "maybe"), "row 4 (line 5): the label 'maybe'"),
        (lambda t: t[4].__setitem__(0, t[4][0].replace("r", "r1")), "is not of this catalog"),
        (lambda t: t.append([*t[1][:-1], "skip"]), "twice"),
        (lambda t: t[1].__setitem__(1, t[2][1]), "sorted or shifted"),
        (lambda t: t[0].__setitem__(-1, "class"), "no column named label"),
    ],
)
def test_a_bad_table_records_nothing(change, message, capsys):
    header, table, _ = todo()
    change(table := [header, *table])
    save("todo.csv", table)
    assert label("--read", "todo.csv") == 1
    assert message in capsys.readouterr().err and not answers()


def test_ids_stay_text():
    names = ["=1+1", "-3", "+4", "@x", "a;=2", "1-2", "1e5", "NGC 5", "12", 'b,"c"', "#7", "é\t=3"]
    write_catalog([names[i % 12] for i in ROWS])
    Path("c.yaml").write_text(Path("c.yaml").read_text() + "comment_marker: '%'\n")
    header, table, rows = todo(135)
    written = {"'=1+1", "'-3", "'+4", "'@x", "a;'=2", "'1-2", "'1e5", "NGC 5", "12", 'b,"c"', "'#7", "'é =3"}
    assert {cells[1] for cells in table} == written
    save("todo.csv", [header, *table])
    assert label("--read", "todo.csv") == 0 and answers() == dict(zip(rows, TRUTH[rows]))


def test_the_sample_table_is_read():
    shutil.copy(SAMPLES / "campaign_todo_v1.csv", "todo.csv")
    objects = _todo.Objects(IDS.astype(str), {"x": X, "y": Y})
    assert _todo.read("todo.csv", objects) == ({0: 1, 1: 0, 2: None}, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--todo", "cat.csv"], "exists and may hold answers"),
        (["--todo", "t.xlsx"], "must end in .csv"),
        (["--read", "cat.csv"], "no column named key"),
        (["--read", "none.csv"], "does not exist"),
        (["--count", "5"], "needs --todo"),
        (["--precision", "10"], "such as 0.1"),
        (["precision=4"], "--precision"),
        (["score_col=null"], "needs score_col"),
        (["score_col=q"], "score_col='q' is not a column"),
        (["score_col=null", "score_eval=2*p"], "must be in [0, 1]"),
        (["npatch=4"], "leave out npatch"),
        (["nn_file_name=cat.csv"], "would overwrite"),
        (["campaign_file_name=c.yaml"], "would overwrite"),
    ],
)
def test_mistakes_get_one_line_and_change_no_file(arguments, message, capsys):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert label(*arguments) == 1
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1
    assert before == {path: path.read_bytes() for path in before}


def test_a_key_of_run_is_explained(capsys):
    assert label("noisy_col=score", "--report") == 1
    assert "noisy_col is a key of `run`" in capsys.readouterr().err
