"""Renders deploy/'s examples, and finds one's way around the result."""

import shutil
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from programs import output

Object = dict[str, Any]


@dataclass
class Rendered:
    objects: list[Object]

    def all(self, *kinds: str) -> list[Object]:
        return [each for each in self.objects if each["kind"] in kinds]

    def one(self, kind: str, name: str) -> Object:
        return named(name, self.all(kind))

    @property
    def workload(self) -> Any:
        (workload,) = self.all("Deployment", "StatefulSet", "Job")
        return workload

    @property
    def pod(self) -> Any:
        return self.workload["spec"]["template"]["spec"]

    @property
    def sidecar(self) -> Object:
        return named("clover-sidecar", self.pod.get("initContainers", []))

    @property
    def containers(self) -> list[Object]:
        return [*self.pod["initContainers"], *self.pod["containers"]]

    @property
    def env(self) -> dict[str, str]:
        return {each["name"]: each["value"] for each in self.sidecar["env"]}

    def mounted_at(self, directory: str | Path) -> Object:
        """The volume that the sidecar sees there."""
        names = {mount["mountPath"]: mount["name"] for mount in self.sidecar["volumeMounts"]}
        assert str(directory) in names
        return named(names[str(directory)], self.pod["volumes"])

    @property
    def config_text(self) -> str:
        file = Path(self.env["CLOVER_SIDECAR_CONFIG"])
        source = self.mounted_at(file.parent)["projected"]["sources"][0]
        return str(self.one("ConfigMap", source["configMap"]["name"])["data"][file.name])

    @property
    def config(self) -> Any:
        return yaml.safe_load(self.config_text)


def named(name: str, objects: list[Object]) -> Object:
    found = [each for each in objects if each.get("metadata", each)["name"] == name]
    assert len(found) == 1, f"{len(found)} are named {name}"
    return found[0]


def parse(text: str) -> Rendered:
    return Rendered([each for each in yaml.safe_load_all(text) if each])


def kustomize(example: str, **overlay: Any) -> Callable[[Path], Rendered]:
    """An example, and the account, under a kustomization with the fields of `overlay`."""

    def render(deploy: Path) -> Rendered:
        with tempfile.TemporaryDirectory() as scratch:
            shutil.copytree(deploy / "kustomize", f"{scratch}/base")
            top = {"resources": [f"base/examples/{example}", "base/account"], **overlay}
            Path(scratch, "kustomization.yaml").write_text(yaml.safe_dump(top))
            return parse(
                output("kubectl", "kustomize", "--load-restrictor=LoadRestrictionsNone", scratch)
            )

    return render


def helm(
    *values: str, release: str = "shop", live: Sequence[str] = ()
) -> Callable[[Path], Rendered]:
    """The example chart, with each of `values` given to `--set`. `live` names a cluster."""

    def render(deploy: Path) -> Rendered:
        with tempfile.TemporaryDirectory() as scratch:
            shutil.copytree(deploy / "helm", scratch, dirs_exist_ok=True)
            chart = f"{scratch}/example"
            flags = [f"--set={value}" for value in values]
            output("helm", "dependency", "update", "--skip-refresh", chart)
            text = output("helm", "template", release, chart, *flags, *live)
            output("helm", "lint", "--strict", chart, *flags)
            return parse(text)

    return render
