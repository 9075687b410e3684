"""The manual's jobs run as they are written, and its links lead somewhere."""

import os
import re
import sys

import numpy as np
import pandas as pd
import pytest

import dslsdp
from tests.support import reference
from tests.support.processes import BIN, ROOT, run

README = ROOT / "README.md"
JOBS = sorted((ROOT / "docs/jobs").glob("*.md"))
RUNNERS = {"python": [sys.executable, "-c"], "sh": ["sh", "-ec"]}
# A search of one list, for as many rows as there are, gives the whole of that list.
LISTS_OF_THE_INDEXES = """
in_faiss, in_lance = np.full((2, len(unit)), -1)
index.nprobe = 1
for k, row in enumerate(result.typical_rows[:, 0]):
    found = index.search(unit[[row]], len(unit))[1]
    in_faiss[found[found >= 0]] = k
    whole = query | {"q": vectors[row], "k": len(unit), "nprobes": 1}
    in_lance[table.to_table(columns=["id", "_distance"], nearest=whole)["id"].to_numpy()] = k
near = table.to_table(columns=["id", "_distance"], nearest=query).to_pydict()
np.savez(
    "found", labels=np.asarray(result.labels), centroids=centroids, unit=unit, faiss=in_faiss,
    lance=in_lance, neighbours=neighbours, cosines=cosines, **near
)
"""
EPILOGUES = {"index": LISTS_OF_THE_INDEXES}


def scripts(page):
    """In the page's order. Python blocks that follow each other share their variables."""
    blocks, found = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.S | re.M), []
    for language, code in blocks[:1] if page == README else blocks:
        if found and found[-1][0] == language == "python":
            code = found.pop()[1] + code
        found.append((language, code))
    language, code = found.pop()
    return [*found, (language, code + EPILOGUES.get(page.stem, ""))]


def check_readme(folder, said):
    rows = pd.read_parquet(folder / "labelled.parquet")
    assert list(rows) == ["id", "cluster", "distance"]
    assert (rows.id.tolist(), rows.cluster.nunique()) == (list(range(1797)), 10)
    assert float(re.search(r"1,797 rows into 10 clusters is more than (.*)% better", said)[1]) <= 1


def check_table(folder, said):
    assert "Suggested K=3" in said
    assert float(re.search(r"178 rows into 3 clusters is more than (.*)% better", said)[1]) <= 0.1
    rows = pd.read_csv(folder / "labelled.csv")
    assert (list(rows), len(rows)) == (["wine_id", "cluster", "distance"], 178)
    assert rows.sort_values("distance").wine_id.iloc[0] in (folder / "wines.html").read_text()
    strong = pd.read_parquet(folder / "strong.parquet").cluster >= 0
    assert strong.tolist() == (pd.read_csv(folder / "wines.csv").alcohol > 13).tolist()


def check_bucket(folder, said):
    rows = pd.read_parquet(folder / "labelled.parquet")
    assert (rows.id.tolist(), rows.cluster.nunique()) == (list(range(2000)), 5)
    assert pd.read_csv(folder / "labelled.csv").cluster.tolist() == rows.cluster.tolist()


def check_curation(folder, said):
    topics = pd.read_parquet(folder / "sample.parquet").text.value_counts()
    assert (topics.sum(), len(topics)) == (200, 4)
    assert topics.max() <= 100  # the commonest has 85% of the table
    assert len(pd.read_parquet(folder / "clusters")) == 2 * 2000


def check_duplicates(folder, said):
    verdicts, sample = (
        pd.read_parquet(folder / f"{name}.parquet") for name in ("verdicts", "sample")
    )
    assert verdicts.reason.value_counts().to_dict() == {"duplicate": 100, "against": 20}
    assert pd.read_parquet(folder / "unique").id.tolist() == verdicts.id[verdicts.keep].tolist()
    assert verdicts.keep[sample.id].sum() == 500
    assert pd.read_csv(folder / "verdicts.csv").keep.equals(verdicts.keep)


def check_codes(folder, said):
    ids = pd.read_parquet(folder / "ids.parquet").set_index("item_id")
    assert (ids.shape, ids.duplicated().any()) == ((3000, 4), False)
    assert said.endswith("True\n")


def check_index(folder, said):
    with np.load(folder / "found.npz") as arrays:
        found = dict(arrays)
    assert np.array_equal(found["faiss"], found["labels"])
    assert np.array_equal(found["lance"], found["labels"])
    # An inner product would move rows, with centroids of either length.
    products = found["unit"] @ found["centroids"].T
    for scores in (products, products / np.linalg.norm(found["centroids"], axis=1)):
        assert np.mean(scores.argmax(axis=1) == found["labels"]) < 0.98
    assert found["neighbours"][:, 0].tolist() == list(range(5))
    cosines = np.take_along_axis(found["unit"][:5] @ found["unit"].T, found["neighbours"], axis=1)
    assert np.allclose(found["cosines"], cosines, atol=1e-5)
    assert found["id"].tolist() == found["neighbours"][0].tolist()
    assert np.allclose(1 - found["_distance"], cosines[0], atol=1e-5)


def check_updates(folder, said):
    assert "6 clusters of 1,000 rows" in said
    assert (folder / "drift.html").exists()
    assert pd.read_csv(folder / "week1.csv").cluster.nunique() == 6


def check_proof(folder, said):
    assert float(re.search(r"178 rows into 3 clusters is more than (.*)% better", said)[1]) <= 1


def check_cluster(folder, said):
    assert said.count("into 8 clusters, on 64 workers: about") == 2
    assert "Same labels: True" in said


def check_equal_sizes(folder, said):
    assert f"With limits: {[500] * 8}" in said
    sizes = pd.read_parquet(folder / "shards").cluster.value_counts()
    assert (sizes.sum(), len(sizes)) == (4000, 8)
    assert sizes.max() <= 600 < int(re.search(r"Largest without limits: (\d+)", said)[1])


CHECKS = {
    "README": check_readme,
    "bucket": check_bucket,
    "cluster": check_cluster,
    "codes": check_codes,
    "duplicates": check_duplicates,
    "curation": check_curation,
    "equal-sizes": check_equal_sizes,
    "index": check_index,
    "proof": check_proof,
    "table": check_table,
    "updates": check_updates,
}


@pytest.mark.slow
@pytest.mark.parametrize("page", [README, *JOBS], ids=lambda page: page.stem)
def test_a_job_runs_in_an_empty_folder(page, tmp_path):
    said, env = "", {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    for language, code in scripts(page):
        done = run(*RUNNERS[language], code, cwd=tmp_path, env=env)
        assert done.returncode == 0, done.stderr
        assert "warning" not in done.stderr.lower()
        said += done.stdout
    assert said
    if page.stem in CHECKS:
        CHECKS[page.stem](tmp_path, said)


def test_the_reference_is_that_of_the_docstrings():
    assert reference.PAGE.read_text() == reference.reference(), reference.__doc__
    assert all(
        f"`{name}" in reference.reference()
        for name in dslsdp.__all__
        if name[0].islower() and name != "theory"
    )


def test_links_lead_somewhere():
    for page in (README, *JOBS, *(ROOT / "docs").glob("*.md")):
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
            slugs = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            assert not anchor or anchor in slugs, (page, anchor)
