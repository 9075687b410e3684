import inspect
import json
import re
import sys

import numpy as np
import pytest

import dslsdp
from dslsdp.cli.main import main
from dslsdp.cli.parser import build_parser
from dslsdp.cli.wording import with_flags
from tests.support.data import blobs, cost, store
from tests.support.processes import SECRET, dslsdp_command, isolated_python, run

X, TRUTH = blobs(900)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    store("x.zarr", X)
    return lambda *arguments: (main(list(map(str, arguments))), *capsys.readouterr())


def test_fit_predict_certify_report(cli, tmp_path):
    status, out, err = cli("fit", "x.zarr", "-k", 3, "--out", "fit", "--json")
    assert (status, err) == (0, "")
    assert json.loads(out)["inertia"] == pytest.approx(cost(X, TRUTH))
    np.save("new.npy", X[::-1])
    assert cli("predict", "fit", "new.npy", "--out", "new")[0] == 0
    assert np.array_equal(dslsdp.load("new").labels, TRUTH[::-1])
    assert json.loads(cli("certify", "x.zarr", "fit", "--json")[1])["optimal"]
    assert dslsdp.load("fit").certificate is None
    assert "Not saved" in cli("certify", "new.npy", "fit", "--save")[2]
    assert cli("certify", "x.zarr", "fit", "--save")[1].startswith("Proved optimal")
    assert cli("report", "fit")[0] == cli("report", "new", "--out", "new.html")[0] == 0
    assert "Proved optimal" in (tmp_path / "report.html").read_text()
    assert "--overwrite" in cli("report", "fit")[2]
    assert cli("report", "fit", "--overwrite")[0] == 0
    assert "not a dslsdp report" in cli("report", "fit", "--out", "new.npy", "--overwrite")[2]
    assert "overlaps the result" in cli("predict", "fit", "x.zarr", "-o", "fit", "--overwrite")[2]


def test_a_saved_proof_is_replaced_only_by_a_better_one(cli):
    np.save("noise.npy", np.random.default_rng(0).standard_normal((60, 2)))
    cli("fit", "noise.npy", "-k", 3, "--out", "fit")
    notes, gaps = [], []
    for flags in (["--blocks", "none"], [], ["--blocks", "none"]):
        notes.append(cli("certify", "noise.npy", "fit", "--save", *flags)[2])
        gaps.append(dslsdp.load("fit").certificate.gap)
    assert gaps[0] > gaps[1] == gaps[2]
    assert ["has a better proof" in note for note in notes] == [False, False, True]


def test_a_sweep_replaces_its_plot_only_if_asked(cli, tmp_path):
    (plot := tmp_path / "k.png").write_text("mine")
    command = "sweep", "x.zarr", "-k", "2-3", "--plot", plot
    assert "--overwrite" in cli(*command)[2]
    assert plot.read_text() == "mine"
    assert cli(*command, "--overwrite")[0] == 0
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "words", ["fit data -k2", "sweep data -k2", "certify data labels", "export result data -o x"]
)
def test_the_flags_mirror_the_keywords(words):
    flags = vars(build_parser().parse_args(words.split()))
    function = getattr(dslsdp.Result if flags["command"] == "export" else dslsdp, flags["command"])
    for name, keyword in inspect.signature(function).parameters.items():
        if keyword.kind is keyword.KEYWORD_ONLY and name != "client":
            assert flags[name] == keyword.default


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "required"),
        ("fit x.zarr", "-k"),
        ("fit x.zarr -k two", "invalid int"),
        ("fit x.zarr -k 0", "K must be"),
        ("fit nowhere -k 2", "no file or folder"),
        ("fit x.zarr -k 2 --method sl --rounds 2", "does not apply"),
        ("fit x.zarr -k 2 --workers 0", "--workers must be"),
        ("fit x.zarr -k 2 --workers 2 --scheduler threads", "not allowed with"),
        ("fit x.zarr -k 2 --scheduler nonsense://x", "did not answer"),
        (f"fit x.zarr -k 2 --scheduler tcp://me:{SECRET}@127.0.0.1:1", "no user name"),
        ("fit x.zarr -k 2 --tls-cert c.pem", "only with --scheduler tls://"),
        ("fit x.zarr -k 2 --out x.zarr/zarr.json/deeper", "overlaps"),
        (f'fit x.zarr -k 2 --storage-options {{"secret":"{SECRET}"', "JSON object"),
        (f'fit x.zarr -k 2 --storage-option={{"secret":"{SECRET}"}}', "unrecognized"),
        (f'--storage-options {{"secret":"{SECRET}"}} fit x.zarr -k 2', "invalid choice"),
        (f"fit odd://me:{SECRET}@host/x -k 2", "odd://host/x"),
        ("predict x.zarr x.zarr", "not a dslsdp result"),
        ("certify x.zarr x.zarr", "one label for each row"),
        ("sweep x.zarr -k two", "like 2-20"),
        ("sweep x.zarr -k 2,8-4", "rising ranges"),
        ("fit x.zarr -k 2 --hold 2", "--hold is the share"),
        ("fit x.zarr -k 2 --effort quick --no-refine", "does not apply to --no-refine"),
        ("fit x.zarr -k 2 --gamma 0.5 --block-size 9", "Give --block-size or gamma"),
        (
            'fit x.zarr -k 2 --filters [["a",">",0]] --filters [["b",">",0]]',
            "--filters is given twice",
        ),
        ("fit x.zarr -k 2 --columns a --columns b", "--columns is given twice"),
        ("sweep x.zarr -k 2 -k 3", "-k is given twice"),
        ("duplicates x.zarr --against a --against x.zarr", "--against is given twice"),
        ("convert x.csv y --exclude a --exclude b", "--exclude is given twice"),
        ("report nowhere", "does not exist"),
        ("convert x.csv", "one path to write"),
        ("fit \x1b[2Jx -k 2", r"\\x1b"),
    ],
)
def test_an_error_is_one_line(arguments, message, cli):
    status, out, err = cli(*arguments.split())
    assert status in (1, 2)
    assert out == ""
    assert re.fullmatch(f"dslsdp: error: .*{message}.*\n", err)
    assert SECRET not in err


@pytest.mark.slow
def test_as_a_real_process_with_workers_and_a_pipe(tmp_path):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).standard_normal((3000, 8)))
    done = dslsdp_command(
        "fit", "x.npy", "-k", 6, "--workers", 2, "--no-refine", "--json", cwd=tmp_path
    )
    assert json.loads(done.stdout)["blocks"]["workers"] == 2
    warning = "dslsdp: warning: The blocks disagree.*--no-refine, or try --block-size 400.\n"
    assert re.fullmatch(warning + "dslsdp: note: The labels were not kept.*\n", done.stderr)


def test_an_out_that_looks_like_a_table_is_explained(cli):
    assert re.search("zarr folder.*dslsdp export", cli("fit", "x.zarr", "-k3", "--out", "x.csv")[2])


def test_a_file_for_another_library_gets_two_lines_of_python(cli, tmp_path):
    (tmp_path / "a.tif").touch()
    assert re.fullmatch(
        "dslsdp: error: .*\n    import .*\n    dslsdp.fit.*\n", cli("fit", "a.tif", "-k3")[2]
    )


def test_a_better_clustering_can_be_stored(cli):
    np.save("labels.npy", np.roll(TRUTH, 5))
    assert "--better OUT" in cli("certify", "x.zarr", "labels.npy")[2]
    assert cli("certify", "x.zarr", "labels.npy", "--better", "kept")[0] == 0
    assert np.array_equal(dslsdp.load("kept").labels, TRUTH)


def test_a_better_clustering_of_an_image_is_stored_with_the_axis_of_the_fit(cli):
    for name, rows in (("before", np.roll(X, 5, axis=0)), ("after", X)):
        np.savez(name, image=rows.T.reshape(-1, 30, 30))
    cli("fit", "before.npz", "-k", 3, "--feature-axis", 0, "--out", "fit")
    assert cli("certify", "after.npz", "fit", "--better", "kept")[0] == 0
    assert np.array_equal(dslsdp.load("kept").labels, TRUTH.reshape(30, 30))


@pytest.mark.slow
def test_demo(cli):
    status, out, _ = cli("demo")
    ours, *theirs = map(float, re.findall(r"inertia +([\d.]+)", out))
    assert status == 0
    assert ours <= min(theirs)


def test_version_and_help_load_nothing_heavy():
    assert dslsdp_command("--version").stdout == f"dslsdp {dslsdp.__version__}\n"
    done = run(sys.executable, "-X", "importtime", "-m", "dslsdp", "--help")
    loaded = set(re.findall(r"\| +(\w+)$", done.stderr, re.MULTILINE))
    assert "certify" in done.stdout
    assert "dslsdp" in loaded
    assert not loaded & {"cvxpy", "dask", "fsspec", "numba", "numpy", "zarr"}


@pytest.mark.slow
def test_ray_gives_the_labels_of_threads(tmp_path):
    data, _ = blobs(60_000, 80, spread=2.0)
    path = store(tmp_path / "x.zarr", data, chunks=(10_000, 80), shards=(20_000, 80))
    flags = ["-k3", "--out", tmp_path / "out", "--scheduler=ray"]
    done = run(*isolated_python(), "-m", "dslsdp", "fit", path, *flags, timeout=300)
    assert done.returncode == 0, done.stderr
    assert np.array_equal(dslsdp.load(tmp_path / "out").labels, dslsdp.fit(path, 3).labels)


@pytest.mark.parametrize("value", ["-999,-9999", "-1e30", "-.5,NA"])
def test_a_value_may_begin_with_a_minus(value):
    words = ["convert", "x.csv", "--missing-values", value, "-o", "y"]
    assert build_parser().parse_args(words).missing_values == value


@pytest.mark.parametrize(
    ("keyword", "flag"),
    [
        ("filters=[]", "--filters '[]'"),
        ('storage_options={"anon": True}', """--storage-options '{"anon": true}'"""),
        ("max_passes=2 (--max-passes)", "--max-passes 2"),
        ("encoding= (--encoding)", "--encoding"),
        ("bandwidth=", "--bandwidth"),
        ("without=", "--without"),
    ],
)
def test_advice_can_be_typed_as_it_is_given(keyword, flag):
    assert with_flags(f"Pass {keyword}.") == f"Pass {flag}."


@pytest.mark.parametrize("flags", [("--pick", "nearest"), ("--seed", 4)])
def test_duplicates_are_not_exported_with_the_flags_of_a_sample(cli, flags):
    cli("duplicates", "x.zarr", "--out", "found")
    assert (
        f"{flags[0]} does not apply" in cli("export", "found", "x.zarr", "-o", "a.csv", *flags)[2]
    )
