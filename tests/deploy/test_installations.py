"""Removing an installation, and having two in one namespace."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from manifests import helm, kustomize, parse
from programs import DEPLOY, output

ACCOUNT = ["ServiceAccount", "Role", "RoleBinding"]


def alone(example):
    return parse(output("kubectl", "kustomize", DEPLOY / "kustomize/examples" / example))


def test_a_helm_uninstall_leaves_the_account():
    kept = helm()(DEPLOY).all(*ACCOUNT)
    policies = [each["metadata"]["annotations"]["helm.sh/resource-policy"] for each in kept]
    assert policies == ["keep"] * 3


def test_deleting_one_example_takes_nothing_that_a_pod_of_another_needs():
    job, deployment = alone("job"), alone("replicas")
    assert not job.all(*ACCOUNT) and not deployment.all(*ACCOUNT)
    names = [{each["metadata"]["name"] for each in r.objects} for r in [job, deployment]]
    assert not names[0] & names[1]


def test_the_sidecar_component_brings_the_pod_and_the_account():
    resources = ["base/examples/settings", "base/examples/deployment/deployment.yaml"]
    whole = kustomize("", resources=resources, components=["base/sidecar"])(DEPLOY)
    apart = kustomize("deployment")(DEPLOY)
    assert sorted(map(str, whole.objects)) == sorted(map(str, apart.objects))


def test_a_service_does_not_select_another_installations_pods():
    ours, theirs = (kustomize("replicas", namePrefix=prefix)(DEPLOY) for prefix in ["eu-", "na-"])
    selector = ours.all("Service")[0]["spec"]["selector"]
    labels = theirs.workload["spec"]["template"]["metadata"]["labels"]
    assert not selector.items() <= labels.items()


@pytest.fixture
def cluster(tmp_path):
    """Helm's flags for an API server on loopback that has the release `shop` installed."""
    kinds = {"v1": ["ConfigMap", "ServiceAccount"], "apps/v1": ["Deployment"]}
    kinds["rbac.authorization.k8s.io/v1"] = ["Role", "RoleBinding"]
    groups = [
        {"name": each[:-3], "versions": [{"groupVersion": each, "version": "v1"}]}
        for each in kinds
        if each != "v1"
    ]
    installed = helm()(DEPLOY).all("ConfigMap")
    answers: dict[str, dict[str, object]] = {
        "/version": {"major": "1", "minor": "36", "gitVersion": "v1.36.0"},
        "/api": {"kind": "APIVersions", "versions": ["v1"]},
        "/apis": {"kind": "APIGroupList", "groups": groups},
        "/api/v1/namespaces/default/configmaps": {"kind": "ConfigMapList", "items": installed},
    }
    for version, names in kinds.items():
        resources = [
            {"name": f"{name.lower()}s", "namespaced": True, "kind": name} for name in names
        ]
        path = "/api/v1" if version == "v1" else f"/apis/{version}"
        answers[path] = {"kind": "APIResourceList", "groupVersion": version, "resources": resources}

    class Api(BaseHTTPRequestHandler):
        def do_GET(self):
            answer = answers.get(self.path.split("?")[0])
            self.send_response(200 if answer else 404)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps({"apiVersion": "v1"} | (answer or {})).encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Api) as server:
        threading.Thread(target=server.serve_forever).start()
        (tmp_path / "kubeconfig").touch(0o600)
        address = f"--kube-apiserver=http://127.0.0.1:{server.server_port}"
        yield [
            "--dry-run=server",
            "--disable-openapi-validation",
            f"--kubeconfig={tmp_path}/kubeconfig",
            address,
        ]
        server.shutdown()


def test_a_second_helm_release_is_told_what_to_change(cluster):
    with pytest.raises(AssertionError, match=r"its own config\.store\.secret_name"):
        helm(release="till", live=cluster)(DEPLOY)
    for cure in ["clover.config.store.secret_name=till-grants", "clover.shareGrants=true"]:
        helm(cure, release="till", live=cluster)(DEPLOY)
    upgraded = helm(release="till", live=[*cluster, "--is-upgrade"])(DEPLOY)
    assert upgraded.config["store"]["secret_name"] == "clover-sidecar-grants"
