import gzip
import re
import weakref

import numpy as np
import pandas as pd
import pytest
import zarr

import dslsdp
from dslsdp.cli.main import main
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import open_source
from dslsdp.sources.tables import text as reading
from tests.support.reading import values_of

TEXT = "name,größe,mass\na,1.5,1200.25\nb,-2.25,30\nc,4,0.5\n"
VALUES = [[1.5, 1200.25], [-2.25, 30], [4, 0.5]]
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")
NAN = float("nan")


@pytest.fixture
def convert(tmp_path, capsys):
    """Returns (values, column names, what was printed); the first two are None after an error."""

    def run(content, *flags, name="table.csv"):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        status = main(["convert", str(tmp_path / name), str(tmp_path / "out"), *flags])
        printed = "".join(capsys.readouterr())
        assert not list(tmp_path.glob("*partial*"))
        if status:
            return None, None, printed
        array = zarr.open_array(tmp_path / "out")
        return array[:], array.attrs["columns"], printed

    return run


SPELLINGS = {
    "plain": TEXT,
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "windows lines": TEXT.replace("\n", "\r\n"),
    "old mac lines": TEXT.replace("\n", "\r"),
    "no last newline": TEXT.rstrip(),
    "tabs": TEXT.replace(",", "\t"),
    "spaces": TEXT.replace(",", " "),
    "runs of tabs": TEXT.replace(",", "\t").replace("\t-2", "\t\t-2"),
    "padding": TEXT.replace(",", " , "),
    "semicolons": TEXT.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands commas": TEXT.replace("1200.25", '"1,200.25"'),
    "excel's sep line": "sep=;\n" + EUROPEAN,
    "title rows": "Survey, 2024\nExported by the lab,,\n\n" + TEXT,
    "units row": TEXT.replace("mass\n", "mass\n-,-,kg\n").replace("-,-,kg", "-,cm,kg"),
    "dashes for units": TEXT.replace("mass\n", "mass\n-,-,-\n"),
    "blank rows": TEXT.replace("\nb", "\n\n  \nb") + "\n\n",
    "quoted newline": TEXT.replace("\nb,", '\n"b,\nand more",'),
    "row names from R": TEXT.replace("name,", ""),
    "index from pandas": ",größe,mass\n0,1.5,1200.25\n1,-2.25,30\n2,4,0.5\n",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_same_table_however_it_was_saved(spelling, convert):
    values, names, printed = convert(SPELLINGS[spelling])
    assert (values.tolist(), names) == (VALUES, ["größe", "mass"])
    assert "Left out column" in printed


@pytest.mark.parametrize(
    ("content", "flags", "expected"),
    [
        ("1.5,2\n3,7\n", [], [[1.5, 2], [3, 7]]),
        ("1,5;2\n3;7,25\n", [], [[1.5, 2], [3, 7.25]]),
        ("x\n1.5\n2\n", [], [[1.5], [2]]),
        ("a,b\n0.5,100,\n7,2,\n", [], [[0.5, 100], [7, 2]]),
        ("x y\n1 100\n2 300\n", [], [[1, 100], [2, 300]]),
        ("1 100 700\n2 300 200\n", [], [[1, 100, 700], [2, 300, 200]]),
        ("x\n1 100\n25\n7\n", [], [[1100], [25], [7]]),
        ("a,b\n-999.0,1\n2,5\n", ["--missing-values=-999"], [[NAN, 1], [2, 5]]),
        ("a,b\nNA,1\n2,\n3,4\n", [], [[NAN, 1], [2, NAN], [3, 4]]),
        ("id,a,b\nx,,\ny,1,2\n", [], [[NAN, NAN], [1, 2]]),
        ("a,b\n-999,1\n2,5\n", ["--missing-values=-999"], [[NAN, 1], [2, 5]]),
        ("a,b\nTrue,1e3\nfalse,-.5\n", [], [[1, 1000], [0, -0.5]]),
        ("0,1,2\n5,3,8\n", ["--header"], [[5, 3, 8]]),
        ("0,1,2\n5,3,8\n", ["--no-header"], [[0, 1, 2], [5, 3, 8]]),
        ("a;b\n1.234;2\n", ["--decimal", ","], [[1234, 2]]),
        ("x\n1,5\n2,25\n", ["--delimiter", ";"], [[1.5], [2.25]]),
        ("9,9\na,b\n1,5\n", ["--skip-rows", "1"], [[1, 5]]),
        (TEXT, ["--columns", "mass,2"], [row[::-1] for row in VALUES]),
        (TEXT, ["--exclude", "mass"], [row[:1] for row in VALUES]),
        (TEXT.encode("cp1252"), ["--encoding=cp1252", "--columns=größe"], [r[:1] for r in VALUES]),
    ],
)
def test_right_values(content, flags, expected, convert):
    np.testing.assert_array_equal(convert(content, *flags)[0], expected)


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("", [], "no rows"),
        ("a,b\n", [], "None of the columns|no rows"),
        ("0,1,2\n5,3,8\n", [], "names or values.*--header"),
        ("country,2019,2020\nx,1.5,2\ny,3,1\n", [], "names or values"),
        ("id,402.5,407\n" + "x,0.5,0.2\ny,0.1,0.3\n" * 3, [], "names or values"),
        ("a,b\n<0.1,<0.1\n1,2\n3,1\n", [], "Row 1 .*'<0.1'"),
        ('x,y,note\n1,2,ok\n3,4,"big\n5,6,ok\n7,8,ok\n', [], "Row 2 .*quot"),
        ('x,y,note\n1,2,ok\n3,4,"\n5,6,"\n7,8,ok\n', [], "Row 2 .*quot"),
        ("a;b\n1.234;2\n", [], "'1.234'.*--decimal"),
        ("x\n1,5\n2,25\n", [], "decimal comma.*--delimiter"),
        (TEXT + "d,1,oops\n", [], "Row 4 .*'oops' in column 'mass'"),
        (TEXT + "d,1\n", [], "Row 4 .* has 2 fields"),
        (TEXT + "Total,3.25,1230.75\n", [], "looks like a sum"),
        (TEXT, ["--columns", "weight"], "no column 'weight'.*name, größe, mass"),
        (TEXT, ["--columns", "mass,3"], "a column twice"),
        (TEXT, ["--columns", "name"], "'a' in column 'name'"),
        ("a,b\n1e60,2\n", ["--dtype", "float32"], "too large for float32"),
        (b"PK\x03\x04", [], "workbook"),
        (TEXT.encode("cp1252"), [], "not in utf-8.*--encoding"),
        (TEXT, ["--encoding", "latin-99"], "name of a text encoding"),
    ],
)
def test_ambiguous_or_wrong_tables_are_refused(content, flags, message, convert, tmp_path):
    values, _, printed = convert(content, *flags)
    assert values is None
    assert re.search(message, printed)
    assert not (tmp_path / "out").exists()


def test_a_long_compressed_table_is_streamed_exactly(convert, monkeypatch):
    monkeypatch.setattr("dslsdp.sources.tables.text._BLOCK_BYTES", 20_000)
    monkeypatch.setattr("dslsdp.api.converting._CHUNK_BYTES", 10_000)
    frame = pd.DataFrame(np.random.default_rng(0).standard_normal((3001, 3)), columns=list("abc"))
    content = gzip.compress(frame.to_csv(index=False).encode())
    assert np.array_equal(convert(content, name="table.csv.gz")[0], frame)


@pytest.mark.parametrize("parts", [1, 9])
def test_parquet(parts, convert, tmp_path):
    import dask.dataframe as dd

    numbers = pd.array([None, *range(1, 24)], dtype="Int64")
    frame = pd.DataFrame({"n": numbers, "who": "x", "even": np.arange(24) % 2 == 0})
    frame.index = np.arange(24) ** 2
    (frame if parts == 1 else dd.from_pandas(frame, parts)).to_parquet(tmp_path / "t.parquet")
    values, names, printed = convert(None, name="t.parquet")
    np.testing.assert_array_equal(values, frame[names].astype(float))
    assert names == ["n", "even"]
    assert re.search("(?s)'who'.*row index.*1 rows have missing", printed)


def test_parquet_columns_outside_the_first_file_are_named(convert, tmp_path):
    frame = pd.DataFrame({"a": [1.0, 2.0], "year": [2020, 2021]})
    frame.to_parquet(tmp_path / "t", partition_cols=["year"])
    assert "Left out column 'year'" in convert(None, name="t")[2]
    frame.to_parquet(tmp_path / "t/z.parquet")
    assert "differ in the columns ['year']" in convert(None, "--overwrite", name="t")[2]


def test_a_link_to_an_earlier_conversion_is_followed(convert, tmp_path):
    convert(TEXT)
    (tmp_path / "out").symlink_to((tmp_path / "out").rename(tmp_path / "real"))
    convert("a,b\n1,5\n", "--overwrite")
    assert zarr.open_array(tmp_path / "real")[:].tolist() == [[1, 5]]


def test_only_an_earlier_conversion_is_replaced(convert, tmp_path):
    convert(TEXT)
    assert "--overwrite" in convert("a,b\n1,5\n")[2]
    assert convert(TEXT + "d,1\n", "--overwrite")[0] is None
    assert zarr.open_array(tmp_path / "out")[:].tolist() == VALUES
    assert convert("a,b\n1,5\n", "--overwrite")[0].tolist() == [[1, 5]]
    zarr.create_array(tmp_path / "out", data=np.eye(2), overwrite=True)
    assert "not from dslsdp convert" in convert(TEXT, "--overwrite")[2]


RNG = np.random.default_rng(0)
MEASURED = pd.DataFrame(RNG.uniform(1, 9, (50, 2)).round(3), columns=["x", "y"])
IDS = pd.Index([f"s{i}" for i in range(50)], name="sample")
WHOLE = RNG.integers(1, 30, (50, 3))


@pytest.mark.parametrize("delimiter", [",", "\t"])
@pytest.mark.parametrize(
    "text", ["G{0}|100", "a{0};3", "gi|{0}|ref|{0}|{0}", "{0} 3 7 9", "Smith, J{0}", None]
)
def test_text_in_a_column_changes_no_number(text, delimiter, convert):
    cells = [text.format(i) for i in range(50)] if text else ["1,2", *["word"] * 49]
    content = MEASURED.assign(note=cells).to_csv(index=False, sep=delimiter, float_format="%.3f")
    values, names, _ = convert(content)
    assert names == ["x", "y"]
    np.testing.assert_array_equal(values, MEASURED)


def test_a_value_that_is_ambiguous_is_refused_however_late_it_comes(convert):
    content = "a;b\n" + "1;2\n" * 60_000 + "1,250;2\n"
    assert "'1,250' could be a decimal" in convert(content)[2]
    assert convert(content, "--decimal", ",")[0][-1].tolist() == [1.25, 2]


@pytest.mark.parametrize(
    ("table", "index"),
    [
        (pd.Series(MEASURED.x.to_numpy(), IDS), True),
        (pd.Series(WHOLE[:, 0]), False),
        (pd.DataFrame(WHOLE[:, :2], IDS.str.replace(r"\d", "x", regex=True), [False, True]), True),
        (pd.DataFrame(WHOLE, IDS, [5, 10, 20]), True),
        (pd.DataFrame(WHOLE, IDS.str.replace(r"\d", "x", regex=True), [5, 10, 20]), True),
        (pd.DataFrame(WHOLE[:, :2], columns=[1, 2]), True),
    ],
)
def test_names_that_look_like_values_never_become_a_row(table, index, convert):
    assert "--header" in convert(table.to_csv(index=index))[2]
    assert len(convert(table.to_csv(index=index), "--header")[0]) == 50


def test_rows_with_no_header_are_not_taken_for_one(convert):
    content = MEASURED.assign(kind=["Iris-setosa", "Iris-virginica"] * 25).set_index(IDS)
    np.testing.assert_array_equal(convert(content.to_csv(header=False))[0], MEASURED)


@pytest.mark.parametrize("ending", ["", "d,1,oops\n"])
def test_pyarrow_keeps_nothing_of_ours_that_could_abort_the_exit(ending, convert, monkeypatch):
    made, start = weakref.WeakSet(), reading._Utf8.__init__
    monkeypatch.setattr(reading._Utf8, "__init__", lambda *a: made.add(a[0]) or start(*a))
    for _ in range(20):
        convert(TEXT + ending, "--overwrite")
        assert not made


def names_in(path, **options):
    source = open_source(path, Reading(**options))
    return source.columns, source.beside.cells(0, slice(0, source.n)).to_pylist()


@pytest.mark.parametrize(
    ("saved", "given", "name"),
    [
        ("utf-8-sig", None, "Åsa Öberg"),  # Excel's "CSV UTF-8"
        ("utf-16", None, "山田 ±5 €"),  # and its "Unicode Text"
        ("utf-8", None, "山田 ±5 €"),
        ("utf-8-sig", "utf-8", "Åsa Öberg"),
        ("cp1252", "cp1252", "Åsa Öberg €"),
        ("cp1251", "cp1251", "Пётр"),
        ("cp932", "cp932", "山田"),
    ],
)
def test_text_comes_out_whole(saved, given, name, tmp_path):
    frame = pd.DataFrame({"who": [name, "Jo"], f"{name} kg": [1.5, 2.25]})
    frame.to_csv(tmp_path / "t.csv", sep="\t", index=False, encoding=saved, lineterminator="\r\n")
    assert names_in(tmp_path / "t.csv", encoding=given) == ((f"{name} kg",), [name, "Jo"])


def test_the_encoding_of_a_fit_holds_for_its_own_list_of_files_only(tmp_path):
    frame = pd.DataFrame({"who": ["Åsa", "Jo"], "x": [1.5, 2.25]})
    fitted, copies = ([tmp_path / f"{name}{k}.csv" for k in (0, 1)] for name in ("old", "new"))
    for old, new in zip(fitted, copies, strict=True):
        frame.to_csv(old, index=False, encoding="cp1252")
        frame.to_csv(new, index=False)
    dslsdp.fit(fitted, 2, encoding="cp1252", out=tmp_path / "out")
    result = dslsdp.load(tmp_path / "out")
    assert dslsdp.certify(fitted, result).inertia == 0
    for k, files in enumerate((fitted, copies)):
        result.export(tmp_path / f"{k}.parquet", files)
        assert pd.read_parquet(tmp_path / f"{k}.parquet").who.tolist() == ["Åsa", "Jo"] * 2


@pytest.mark.parametrize("row", [0, 2999])
def test_bytes_that_do_not_decode_are_refused_however_late(row, tmp_path, monkeypatch):
    monkeypatch.setattr("dslsdp.sources.tables.text._HEAD_CHARACTERS", 1000)
    monkeypatch.setattr("dslsdp.sources.tables.text._BLOCK_BYTES", 20_000)
    frame = pd.DataFrame({"who": "Jo", "x": np.arange(3000) / 8})
    frame.loc[row, "who"] = "Åsa"
    frame.to_csv(tmp_path / "t.csv", index=False, encoding="cp1252")
    with pytest.raises(dslsdp.DslsdpError, match=r"t\.csv.* encoding= \(--encoding\)"):
        values_of(tmp_path / "t.csv")


@pytest.mark.parametrize("encoding", ["latin-99", "zip", "", 1252])
def test_an_encoding_must_be_one_of_text(encoding):
    with pytest.raises(dslsdp.DslsdpError, match="name of a text encoding"):
        Reading(encoding=encoding)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("names", "index"), [(["x", "y"], False), (["x", "y"], True), ([0, 1], True)]
)
@pytest.mark.parametrize("height", [1, 20])
def test_the_headers_of_appended_parts_are_no_rows(encoding, names, index, height, tmp_path):
    frame, path = MEASURED.set_axis(names, axis=1), tmp_path / "t.csv"
    parts = [frame[at : at + height].to_csv(index=index) for at in range(0, 50, height)]
    path.write_bytes(b"".join(part.encode(encoding) for part in parts))
    with pytest.warns(dslsdp.DslsdpWarning, match=f"repeats its header in {len(parts) - 1} rows"):
        np.testing.assert_array_equal(values_of(path)[0], frame)


def test_a_row_may_equal_a_header_of_a_few_numbers(convert):
    assert convert("0,1\n5,3\n0,1\n", "--header")[0].tolist() == [[5, 3], [0, 1]]


@pytest.mark.parametrize("name", ["table.feather", "rows.npy", "rows.fvecs"])
def test_a_binary_format_is_not_blamed_on_its_encoding(convert, name):
    assert "Fit it as it is" in convert(b"\x93\xff binary", name=name)[2]


def test_a_marker_of_missing_values_counts_inside_a_vector(convert):
    text = f'x,emb\n1,"{[0.5] * 19 + [-999.0]}"\n2,"{[0.5] * 20}"\n'
    values, _, printed = convert(text, "--columns", "x,emb", "--missing-values=-999")
    np.testing.assert_array_equal(values, [[1, *[0.5] * 19, NAN], [2, *[0.5] * 20]])
    assert "1 rows have missing values" in printed


@pytest.mark.parametrize("form", ["[{}, {}]", "({}, {})", "[{} {}]", "{} {}", "{},{}"])
def test_short_vectors_that_are_named_are_converted_as_they_are_fitted(form, convert, tmp_path):
    text = "x,at\n" + "".join(f'{i},"{form.format(i + 0.5, -2.25)}"\n' for i in range(3))
    values, names, _ = convert(text, "--columns", "x,at")
    assert names == ["x", "at[0]", "at[1]"]
    assert values.tolist() == [[i, i + 0.5, -2.25] for i in range(3)]
    np.testing.assert_array_equal(values_of(tmp_path / "table.csv", columns=["x", "at"])[0], values)


def test_negative_numbers_in_brackets_do_not_lose_their_signs(tmp_path):
    (path := tmp_path / "table.csv").write_text("a,b\n1,(0.5)\n2,(1.5)\n3,2.5\n")
    with pytest.raises(dslsdp.DslsdpError, match=r"'b'.* not numeric"):
        values_of(path, columns=["a", "b"])
