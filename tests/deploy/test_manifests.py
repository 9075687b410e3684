import re

import pytest
import yaml

import dslsdp
from dslsdp.cli.parser import build_parser
from tests.support.kubernetes import command_line, pods, step_lines
from tests.support.processes import ROOT, run

PLACEMENT = {
    "nodeSelector": {"pool": "big"},
    "tolerations": [{"key": "spot", "operator": "Exists"}],
    "affinity": {"podAntiAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": []}},
}
VALUES = {
    "defaults": {},
    "urls and secrets": {
        "fit": {
            "data": "s3://b/x",
            "out": "s3://b/out",
            "k": 1000000,
            "args": ["--seed", 20000000],
        },
        "volume": {"claimName": ""},
        "envFromSecrets": ["aws"],
        "env": {"AWS_REGION": "eu-west-1", "RETRIES": 3, "FLAG": True},
        "serviceAccountName": "reader",
        "image": {"repository": "registry.example/dslsdp", "tag": "1", "pullSecrets": ["pull"]},
    },
    "tls and placement": {
        "tls": {"secretName": "dask-tls"},
        "volume": {"source": {"nfs": {"server": "files", "path": "/points"}}},
        "networkPolicy": {"allowFrom": [{"podSelector": {"matchLabels": {"app": "notebook"}}}]},
        "worker": PLACEMENT | {"resources": {"limits": {"cpu": 1.5}}},
        "fsGroup": 2000,
        "scheduler": PLACEMENT,
        "fit": PLACEMENT,
    },
    "steps and a stopper": {
        "fit": {"then": [{"command": "export"}, {"command": "report"}]},
        "worker": {"stopAfterJob": True},
        "tls": {"secretName": "dask-tls"},
        "runAsUser": 1000660000,
    },
    "job alone": {"existingScheduler": "tcp://dask:8786"},
    "cluster alone": {"fit": {"enabled": False}, "networkPolicy": {"enabled": False}},
}
EVERYTHING = ["Deployment", "Deployment", "Job", "NetworkPolicy", "Service"]
KINDS = {
    "steps and a stopper": sorted(
        [*EVERYTHING, "Deployment", "Role", "RoleBinding", "ServiceAccount"]
    ),
    "job alone": ["Job", "NetworkPolicy"],
    "cluster alone": ["Deployment", "Deployment", "Service"],
}


@pytest.mark.parametrize("name", VALUES)
def test_the_chart_lints_validates_and_is_restricted(name, chart, render, valid):
    assert chart("lint", VALUES[name]).returncode == 0
    manifests = render(VALUES[name], release="r" * 53)
    assert valid(manifests)
    assert sorted(m["kind"] for m in manifests) == KINDS.get(name, EVERYTHING)
    assert all(len(m["metadata"]["name"]) <= 63 for m in manifests)
    assert all(m["spec"]["type"] == "ClusterIP" for m in manifests if m["kind"] == "Service")
    for role, pod in pods(manifests).items():
        (container,) = pod["containers"]
        assert pod["securityContext"]["runAsNonRoot"]
        assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}
        assert not container["securityContext"]["allowPrivilegeEscalation"]
        assert ("envFrom" in container) == (name == "urls and secrets" and role != "scheduler")
        assert pod["automountServiceAccountToken"] == (role == "stopper")
        for line in step_lines(container) if role == "fit" else []:
            build_parser().parse_args(line[1:])


def test_the_validator_can_fail(render, valid):
    service = next(m for m in render({}) if m["kind"] == "Service")
    assert not valid([service | {"kind": "Servise"}])
    assert not valid([service | {"spec": {"portz": []}}])


@pytest.mark.parametrize(
    ("cpu", "threads"), [("250m", 1), (0.5, 1), ("2500m", 2), (3.5, 3), ("4", 4)]
)
def test_threads_and_memory_follow_the_limits(cpu, threads, render):
    values = {"worker": {"resources": {"limits": {"cpu": cpu, "memory": 3000000000}}}}
    arguments = command_line(pods(render(values))["worker"]["containers"][0])
    assert {f"--nthreads={threads}", "--memory-limit=3000000000"} <= set(arguments)


@pytest.mark.parametrize(
    ("resources", "limit", "threads"),
    [
        ({"requests": {"cpu": 4}}, 4, 4),
        ({"requests": {"cpu": "2500m"}}, 3, 2),
        ({"requests": {"cpu": 0.25}}, 1, 1),
        ({"requests": {"cpu": 1}, "limits": {"cpu": "8"}}, "8", 8),
    ],
)
def test_the_cpu_limit_follows_the_request(resources, limit, threads, render):
    (container,) = pods(render({"worker": {"resources": resources}}))["worker"]["containers"]
    assert container["resources"]["limits"] == {"cpu": limit, "memory": "2Gi"}
    assert f"--nthreads={threads}" in command_line(container)


def test_the_users_affinity_is_kept_beside_the_charts(render):
    def affinity(**fit):
        return pods(render({"fit": {"affinity": own, **fit}}))["fit"]["affinity"]

    required = "requiredDuringSchedulingIgnoredDuringExecution"
    term = {"labelSelector": {"matchLabels": {"app": "db"}}, "topologyKey": "zone"}
    own = {"podAffinity": {required: [term]}, "podAntiAffinity": {required: [term]}}
    assert affinity(exclusive=False) == affinity(command="sweep") == own
    both = affinity()
    assert both["podAntiAffinity"][required].pop()["topologyKey"] == "kubernetes.io/os"
    assert both == own


def test_a_written_path_is_known_by_its_place_on_the_volume(render):
    def label(out, **volume):
        values = {"fit": {"data": "s3://b/x", "out": out}, "volume": volume}
        (job,) = (m for m in render(values) if m["kind"] == "Job")
        (key,) = (key for key in job["spec"]["template"]["metadata"]["labels"] if "writes" in key)
        return key

    assert label("/data/a") == label("/mnt/a/", mountPath="/mnt/")
    assert label("/data/a") != label("/data/a", claimName="other")
    assert label("s3://b/a") == label("s3://b/a/", claimName="other")


def test_a_step_keeps_the_paths_of_the_one_before_and_none_of_its_options(render):
    then = [
        {"command": "predict", "start": "/data/a", "data": "/data/new", "out": "/data/b"},
        {"command": "export", "overwrite": True, "args": ["--features"]},
        {"command": "report"},
    ]
    values = {"fit": {"out": "/data/a", "effort": "quick", "args": ["--seed", 1], "then": then}}
    lines = step_lines(pods(render(values))["fit"]["containers"][0])
    fit, predict, export, report = (build_parser().parse_args(line[1:]) for line in lines)
    assert (fit.out, fit.seed) == ("/data/a", 1)
    assert (predict.result, predict.data, predict.out) == ("/data/a", "/data/new", "/data/b")
    assert (export.result, export.data, export.out) == (
        "/data/b",
        "/data/new",
        "/data/rows.parquet",
    )
    assert (export.features, export.overwrite, report.overwrite) == (True, True, False)
    assert (report.result, report.out) == ("/data/b", "/data/report.html")


@pytest.mark.parametrize("then", [[], [{"command": "report"}]])
def test_users_text_stays_text(then, render):
    text = '/data/a b: "c" #d\n- $(POD_IP) $$ {{ .Chart }}; é <&>\\'
    values = {"fit": {"data": text, "out": f"{text}2", "args": ["--key", text], "then": then}}
    container = pods(render(values))["fit"]["containers"][0]
    parsed = build_parser().parse_args(step_lines(container)[0][1:])
    assert (parsed.data, parsed.out, parsed.key) == (text, f"{text}2", text)


def test_every_command_and_option_reaches_the_command_line(render):
    def parsed(**fit):
        container = pods(render({"fit": fit}))["fit"]["containers"][0]
        return vars(build_parser().parse_args(command_line(container)[1:]))

    options = {
        "effort": "quick",
        "columns": ["a,b", 'c"$(POD_IP)'],
        "weights": "-w",
        "scale": "standard",
        "dimensions": 256,
        "filters": [["lang", "in", ["en", "$(POD_IP)"]], ["year", ">", 20000000]],
    }
    assert parsed(start="/data/s", **options).items() >= (options | {"start": "/data/s"}).items()
    own = {"threshold": 0.925, "keep": "day", "against": "/data/t", "device": "cuda"}
    assert parsed(command="duplicates", **own).items() >= own.items()
    own = {
        "levels": [256, 64],
        "beam": 2,
        "balanced": True,
        "unique": True,
        "encoding": "cp1252",
    }
    assert parsed(command="codes", **own).items() >= own.items()
    own = {"threshold": 1, "kept": True, "without": "/data/d"}
    assert parsed(command="export", **own).items() >= own.items()
    assert parsed(command="sweep", sweep="2-4,9", metric="cosine")["K"] == [2, 3, 4, 9]
    assert (
        parsed(command="certify")["labels"]
        == parsed(command="export")["result"]
        == "/data/clusters.zarr"
    )
    assert parsed(command="export")["out"] == "/data/rows.parquet"
    budgeted = parsed(maxPasses=2, probes=8, effort="normal:8:3,5,2")
    assert [budgeted[key] for key in ("max_passes", "probes", "effort")] == [2, 8, "normal:8:3,5,2"]
    for seconds in (0, 1.5):
        assert parsed(seconds=seconds)["seconds"] == seconds
    assert parsed()["seconds"] is None
    curated = {"tree": [1000000, 300], "sample": 20000000, "pick": "farthest", "nearest": 2}
    assert parsed(command="export", **curated).items() >= curated.items()
    assert parsed(command="export", tree=True)["tree"] is True
    assert parsed(command="tree", tree=[30, 3])["levels"] == [30, 3]
    assert parsed(command="drift", weights="w")["result"] == "/data/clusters.zarr"
    alike = {"add": 20000000, "effort": "quick", "seconds": 0, "weights": "w", "overwrite": True}
    alike |= {"data": "/data/new", "out": "/data/b", "filters": options["filters"]}
    update = parsed(command="update", start="/data/a", maxPasses=2, **alike)
    assert update.items() >= (alike | {"result": "/data/a", "max_passes": 2}).items()


def test_fractions_can_be_set_on_the_command_line(helm):
    values = "fit.command=duplicates,fit.threshold=0.95,fit.recall=0.9"
    values += ",fit.then[0].command=fit,fit.then[0].seconds=1.5"
    done = run(helm, "template", ROOT / "deploy/helm/dslsdp", "--set", values)
    assert done.returncode == 0, done.stderr
    lines = step_lines(
        pods([*filter(None, yaml.safe_load_all(done.stdout))])["fit"]["containers"][0]
    )
    search, fit = (build_parser().parse_args(line[1:]) for line in lines)
    assert (search.threshold, search.recall, fit.seconds) == (0.95, 0.9, 1.5)


def test_new_arguments_make_a_new_job_and_nothing_else_does(render):
    def name(values):
        return next(m["metadata"]["name"] for m in render(values) if m["kind"] == "Job")

    assert name({}) == name({"worker": {"replicas": 9}})
    assert len({name(v) for v in ({}, {"fit": {"k": 3}}, {"image": {"tag": "2"}})}) == 3


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"fit": {"k": 0}}, "fit.k"),
        ({"fit": {"command": "duplicates", "threshold": "1.5"}}, "fit.threshold"),
        ({"fit": {"seconds": "soon"}}, "fit.seconds"),
        ({"fit": {"filters": [["id", "in", [2**60 + 1]]]}}, "fit.filters"),
        ({"fit": {"args": ["--seed", 2**60 + 1]}}, "fit.args"),
        ({"env": {"ACCOUNT": 2**60 + 1}}, "env.ACCOUNT"),
        ({"fit": {"effort": "hard"}}, "fit.effort"),
        ({"fit": {"command": "export", "scale": "standard"}}, "fit.scale does not apply"),
        ({"fit": {"then": [{"command": "report", "probes": 2}]}}, r"then\[0\].probes does not"),
        ({"fit": {"then": [{"command": "export", "table": "t.csv"}]}}, r"then\[0\].table must be"),
        ({"fit": {"then": [{"command": "export", "tabel": "t.csv"}]}}, "tabel"),
        ({"fit": {"then": [{"k": 3}]}}, "command"),
        ({"fit": {"command": "predict"}}, "fit.start must be"),
        ({"fit": {"command": "update"}}, "fit.start must be"),
        ({"fit": {"command": "update", "start": "/data/a", "add": -1}}, "fit.add"),
        ({"fit": {"command": "update", "start": "/data/a", "sizeMax": 9}}, "fit.sizeMax does not"),
        ({"fit": {"add": 3}}, "fit.add does not apply"),
        ({"fit": {"command": "tree"}}, "fit.tree must list"),
        ({"workers": {"replicas": 2}}, "workers"),
        ({"service": {"type": "LoadBalancer"}}, "service"),
        ({"worker": {"resources": {"limits": {"cpu": "lots"}}}}, "cpu"),
        ({"fit": {"out": "/tmp/out"}}, "fit.out must be a URL"),
        ({"volume": {"claimName": ""}}, "fit.data must be a URL"),
        ({"existingScheduler": "tcp://dask:1", "tls": {"secretName": "s"}}, "tls://"),
    ],
)
def test_bad_values_are_refused(values, message, chart):
    done = chart("template", values)
    assert done.returncode
    assert re.search(message, done.stderr)


def test_the_parts_of_the_dask_job_are_valid(valid):
    job, policy = yaml.safe_load_all((ROOT / "deploy/daskjob.yaml").read_text())
    cluster = job["spec"]["cluster"]["spec"]
    specs = [("Pod", part["spec"]) for part in (job["spec"]["job"], *cluster.values())]
    specs.append(("Service", cluster["scheduler"]["service"]))
    head = {"apiVersion": "v1", "metadata": {"name": "part"}}
    assert valid([policy, *(head | {"kind": kind, "spec": spec} for kind, spec in specs)])
    assert specs[0][1]["restartPolicy"] == "Never"
    assert build_parser().parse_args(command_line(specs[0][1]["containers"][0])[1:]).K == 8


def test_the_deployments_name_this_version():
    chart = yaml.safe_load((ROOT / "deploy/helm/dslsdp/Chart.yaml").read_text())
    assert chart["appVersion"] == dslsdp.__version__
    assert f"dslsdp:{dslsdp.__version__}" in (ROOT / "deploy/daskjob.yaml").read_text()
