"""Static checks: no container engine runs here."""

import re
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import yaml

from tests.commands import rvsim

DEPLOY = Path(__file__).parents[2] / "deploy"
KUBERNETES = "1.33"


def tool(name, *words):
    done = subprocess.run(
        [Path(sys.executable).with_name(name), *words], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_dockerfile_is_clean_not_root_and_keeps_the_head_from_asking_the_cloud():
    tool("hadolint", DEPLOY / "Dockerfile")
    text = (DEPLOY / "Dockerfile").read_text()
    assert re.findall(r"^USER (\S+)", text, re.MULTILINE) == ["1000"]
    home = re.search(r"HOME=(\S+)", text)[1]
    assert f"> {home}/ray_bootstrap_config.yaml" in text


def test_the_compose_file_fits_its_schema():
    tool("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")


def test_the_manifests_fit_kubernetes_and_every_container_has_probes_and_the_token():
    cluster = yaml.safe_load((DEPLOY / "kuberay/cluster.yaml").read_text())["spec"]
    service = list(yaml.safe_load_all((DEPLOY / "kuberay/service.yaml").read_text()))
    groups = [cluster["headGroupSpec"], *cluster["workerGroupSpecs"], service[0]["spec"]]
    pods = [
        {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "p"}, **g["template"]}
        for g in groups
    ]
    for manifest in (*service, *pods):
        kubernetes_validate.validate(manifest, KUBERNETES, strict=True)
    for pod in pods:
        (container,) = pod["spec"]["containers"]
        assert {"readinessProbe", "livenessProbe"} <= set(container)
        assert any("secretKeyRef" in entry.get("valueFrom", {}) for entry in container["env"])


def test_the_services_flags_exist():
    known = rvsim("serve", "--help").stdout.split()
    for name in ("compose.yaml", "kuberay/service.yaml"):
        command = re.search(r"exec rvsim serve.*?--tokens", (DEPLOY / name).read_text(), re.DOTALL)[
            0
        ]
        assert set(re.findall(r"--[a-z-]+", command)) <= set(known)
