"""Every rule is held against every rendering, and then shown to catch a mistake in deploy/."""

import re
import shutil
import tempfile
import tomllib
from functools import cache
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from manifests import helm, kustomize, named
from programs import BINARY, DEPLOY, fetch, output

OLDEST_AND_NEWEST = ["1.29", "1.37"]
TOKEN_DIRECTORY = "/var/run/secrets/kubernetes.io/serviceaccount"
PROBES = {"startupProbe": "/readyz", "readinessProbe": "/readyz", "livenessProbe": "/livez"}

RENDERINGS = {
    "deployment": kustomize("deployment"),
    "job": kustomize("job"),
    "replicas": kustomize("replicas"),
    "renamed": kustomize("replicas", namePrefix="eu-", namespace="shop"),
    "helm": helm(),
    "helm-ingress": helm(
        "replicas=3,clover.config.limits.replicas=3,clover.ingress.host=clover.example.com",
        "clover.ingress.className=edge,clover.ingress.tlsSecretName=tls",
        "clover.ingress.annotations.team=shop",
    ),
    "helm-service": helm(
        "clover.service.enabled=true,clover.config.connect.public_url=https://example.com",
        "clover.serviceAccountName=mine,clover.config.store.secret_name=my-grants",
        release="long" * 13,
    ),
    "helm-redis": helm(
        "replicas=3,clover.config.store.kind=redis,clover.config.store.url=redis://redis:6379",
        "clover.env[0].name=OTEL_SERVICE_NAME,clover.env[0].value=shop",
    ),
    "helm-postgres": helm(
        "replicas=3,clover.config.limits.replicas=3,clover.config.store.kind=postgres",
        "clover.config.store.url=postgres://app@db/shop,clover.config.store.password_file=app-secret",
    ),
    "helm-memory": helm("clover.config.store.kind=memory"),
    "helm-pkce": helm("clover.appSecret=false"),
}


@cache
def rendered(name):
    return RENDERINGS[name](DEPLOY)


def fits_the_api_schemas(r):
    for each in r.objects:
        assert len(each["metadata"]["name"]) <= 63
        for version in OLDEST_AND_NEWEST:
            # Unlike the command, this raises for a kind that it does not know.
            kubernetes_validate.validate(each, version, strict=True)


def passes_check(r):
    """Lays the sidecar's volumes out in a directory, with the Secret that the manual makes."""
    with tempfile.TemporaryDirectory() as root:
        env = {name: re.sub("^/", f"{root}/", value) for name, value in r.env.items()}
        config = Path(env["CLOVER_SIDECAR_CONFIG"])
        config.parent.mkdir(parents=True)
        config.write_text(r.config_text)
        for key in ["app-secret", "store-key"]:
            config.with_name(key).write_text("0123456789abcdef" * 2)
        output(BINARY, "check", env=env)


def is_a_native_sidecar(r):
    assert r.pod["initContainers"][0] == r.sidecar
    assert r.sidecar.get("restartPolicy") == "Always"
    assert r.pod["terminationGracePeriodSeconds"] > 25  # the default shutdown.timeout


def probes_reach_the_admin_listener(r):
    ports = {port["name"]: port["containerPort"] for port in r.sidecar["ports"]}
    for probe, path in PROBES.items():
        request = r.sidecar[probe]["httpGet"]
        assert request["path"] == path
        assert r.env["CLOVER_SIDECAR_ADMIN_LISTEN"] == f"0.0.0.0:{ports.get(request['port'])}"


def is_restricted(r):
    for shared in ["hostNetwork", "hostPID", "hostIPC", "shareProcessNamespace"]:
        assert not r.pod.get(shared)
    assert all(volume.keys() <= {"name", "projected", "emptyDir"} for volume in r.pod["volumes"])
    for container in r.containers:
        context = container["securityContext"]
        assert context["runAsNonRoot"] and not context.get("privileged")
        assert context["allowPrivilegeEscalation"] is False
        assert context["capabilities"] == {"drop": ["ALL"]}
        assert context["seccompProfile"] == {"type": "RuntimeDefault"}
    assert r.sidecar["securityContext"]["readOnlyRootFilesystem"]


def gives_the_application_nothing(r):
    assert r.pod["automountServiceAccountToken"] is False
    for container in r.containers[1:]:
        assert not container.keys() & {"volumeMounts", "env", "envFrom"}


def mounts_what_the_sidecar_needs(r):
    mounts = r.sidecar["volumeMounts"]
    assert {each["name"] for each in mounts} == {each["name"] for each in r.pod["volumes"]}
    assert not any("subPath" in each for each in mounts)
    assert "emptyDir" in r.mounted_at(Path(r.env["CLOVER_SIDECAR_ADMIN_SOCKET"]).parent)
    settings = r.mounted_at(Path(r.env["CLOVER_SIDECAR_CONFIG"]).parent)
    assert {"secret": {"name": "clover-sidecar"}} in settings["projected"]["sources"]


def may_reach_one_secret_at_most(r):
    store = r.config["store"]
    assert not r.all("ClusterRole", "ClusterRoleBinding")
    if store["kind"] != "kubernetes":
        assert not r.all("Role", "RoleBinding")
        assert "serviceAccountToken" not in str(r.pod)
        return
    (binding,) = r.all("RoleBinding")
    (subject,) = binding["subjects"]
    assert subject["name"] == r.pod["serviceAccountName"]
    if subject["name"] != "mine":
        r.one("ServiceAccount", subject["name"])
    assert r.one("Role", binding["roleRef"]["name"])["rules"] == [
        {
            "apiGroups": [""],
            "resources": ["secrets"],
            "resourceNames": [store["secret_name"]],
            "verbs": ["get", "update", "list", "watch"],
        }
    ]
    sources = r.mounted_at(TOKEN_DIRECTORY)["projected"]["sources"]
    projections = [projection for source in sources for projection in source.values()]
    files = {file["path"] for each in projections for file in each.get("items", [each])}
    assert files == {"token", "ca.crt", "namespace"}


def owns_no_secret(r):
    """What is never rendered, no apply, upgrade or uninstall can reset."""
    assert not r.all("Secret")


def keeps_the_account(r):
    for each in r.all("ServiceAccount", "Role", "RoleBinding"):
        assert "Delete=false" in str(each["metadata"].get("annotations"))


def selects_its_pods(r):
    spec = r.workload["spec"]
    selectors = [service["spec"]["selector"] for service in r.all("Service")]
    selectors += [spec["selector"]["matchLabels"]] if r.workload["kind"] != "Job" else []
    for selector in selectors:
        assert selector and selector.items() <= spec["template"]["metadata"]["labels"].items()


def exposes_the_connect_listener_alone(r):
    assert bool(r.all("Service")) == ("CLOVER_SIDECAR_CONNECT_LISTEN" in r.env)
    for service in r.all("Service"):
        (port,) = service["spec"]["ports"]
        assert r.env["CLOVER_SIDECAR_CONNECT_LISTEN"] == f"0.0.0.0:{port['targetPort']}"
    for ingress in r.all("Ingress"):
        (rule,) = ingress["spec"]["rules"]
        assert r.config["connect"]["public_url"] == f"https://{rule['host']}"
        assert ingress["spec"]["tls"][0]["hosts"] == [rule["host"]]
        (path,) = rule["http"]["paths"]
        backend = path["backend"]["service"]
        (port,) = r.one("Service", backend["name"])["spec"]["ports"]
        assert backend["port"] == {"name": port["name"]}


def divides_the_limits(r):
    if r.config["store"]["kind"] != "redis":
        pods = r.workload["spec"].get("replicas", 1)
        assert r.config.get("limits", {}).get("replicas", 1) == pods


def is_the_same_as_kustomize(r):
    assert r.sidecar == rendered("deployment").sidecar
    assert r.config == rendered("deployment").config


RULES = [
    fits_the_api_schemas,
    passes_check,
    is_a_native_sidecar,
    probes_reach_the_admin_listener,
    is_restricted,
    gives_the_application_nothing,
    mounts_what_the_sidecar_needs,
    may_reach_one_secret_at_most,
    owns_no_secret,
    keeps_the_account,
    selects_its_pods,
    exposes_the_connect_listener_alone,
    divides_the_limits,
]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("name", RENDERINGS)
def test_rendering(name, rule):
    rule(rendered(name))


def test_helm_and_kustomize_agree():
    is_the_same_as_kustomize(rendered("helm"))


POD = "kustomize/pod/pod.yaml"
RBAC = "kustomize/account/rbac.yaml"
SERVICE = "kustomize/connect/service.yaml"
CONFIG = "kustomize/examples/replicas/config.yaml"
APP = "kustomize/examples/deployment/deployment.yaml"
CHART = "helm/clover-sidecar"
APP_MOUNT = "volumeMounts: [{name: clover-sidecar-socket, mountPath: /s}]\n          command:"

MISTAKES = [
    (fits_the_api_schemas, POD, "periodSeconds", "periodSecs"),
    (fits_the_api_schemas, SERVICE, "kind: Service", "kind: Servise"),
    (passes_check, CONFIG, "key_file: store-key", "key_file: key"),
    (passes_check, f"{CHART}/values.yaml", "key_file", "keyFile"),
    (is_a_native_sidecar, POD, "restartPolicy: Always", ""),
    (probes_reach_the_admin_listener, POD, "0.0.0.0:4382", "127.0.0.1:4382"),
    (probes_reach_the_admin_listener, POD, "containerPort: 4382", "containerPort: 4380"),
    (probes_reach_the_admin_listener, POD, "/livez", "/readyz"),
    (is_restricted, APP, "drop: [ALL]", "drop: []"),
    (gives_the_application_nothing, POD, "Token: false", "Token: true"),
    (gives_the_application_nothing, APP, "command:", APP_MOUNT),
    (mounts_what_the_sidecar_needs, POD, "readOnly: true}", "subPath: config.yaml}"),
    (may_reach_one_secret_at_most, RBAC, "resourceNames: [clover-sidecar-grants]", ""),
    (may_reach_one_secret_at_most, POD, "path: namespace", "path: ns"),
    (owns_no_secret, f"{CHART}/templates/configmap.yaml", "kind: ConfigMap", "kind: Secret"),
    (selects_its_pods, SERVICE, "/connect: clover-sidecar-connect", "/connect: other"),
    (keeps_the_account, f"{CHART}/templates/_helpers.tpl", ",Delete=false", ""),
    (selects_its_pods, APP, "matchLabels: {app: shop}", "matchLabels: {app: till}"),
    (exposes_the_connect_listener_alone, SERVICE, "4381", "4382"),
    (exposes_the_connect_listener_alone, CONFIG, "clover.example", "www.example"),
    (divides_the_limits, CONFIG, "replicas: 3", "replicas: 2"),
    (is_the_same_as_kustomize, f"{CHART}/templates/_pod.tpl", "Threshold: 6", "Threshold: 1"),
]


@pytest.mark.parametrize(("rule", "file", "old", "new"), MISTAKES)
def test_a_mistake_is_caught(rule, file, old, new, tmp_path):
    shutil.copytree(DEPLOY, tmp_path, dirs_exist_ok=True)
    text = (tmp_path / file).read_text()
    assert old in text
    (tmp_path / file).write_text(text.replace(old, new))
    mistaken = RENDERINGS["helm" if file.startswith(CHART) else "replicas"](tmp_path)
    schema_errors = (kubernetes_validate.ValidationError, kubernetes_validate.SchemaNotFoundError)
    with pytest.raises((AssertionError, *schema_errors)):
        rule(mistaken)


@pytest.mark.parametrize(
    ("value", "complaint"),
    [
        ("image.repository=", "/image/repository"),
        ("ingres.host=example.com", "ingres"),
        ("config.clover.app_id=", "/config/clover/app_id"),
        ("config.clover.app_secret=hush", "/config/clover/app_secret"),
        ("config.store.kind=file", "/config/store/kind"),
        ("config.store.secret_name=", "/config/store/secret_name"),
        ("config.admin.listen=9000", "/config/admin/listen"),
        ("startupProbePath=readyz", "/startupProbePath"),
        ("copyFrom.kind=memory", "/copyFrom/kind"),
        ("copyFrom.url=redis://redis", "/copyFrom"),
        ("copyFrom.kind=redis,clover.config.store.kind=memory", "keeps nothing"),
        ("service.enabled=true", "needs config.connect.public_url"),
    ],
)
def test_the_chart_refuses(value, complaint):
    with pytest.raises(AssertionError, match=complaint):
        helm(f"clover.{value}")(DEPLOY)


def test_without_an_app_secret_the_chart_names_none():
    assert "app_secret_file" not in rendered("helm-pkce").config["clover"]


def test_the_probes_pass_before_any_merchant_connects(admin_url):
    for path in PROBES.values():
        fetch(admin_url + path)


def test_the_chart_can_listen_on_ipv6():
    env = helm("clover.ipv6=true,clover.ingress.host=clover.example.com")(DEPLOY).env
    listeners = [env[f"CLOVER_SIDECAR_{name}_LISTEN"] for name in ["CONNECT", "ADMIN"]]
    assert listeners == ["[::]:4381", "[::]:4382"]


@pytest.mark.parametrize("path", ["/livez", "/readyz?merchant=any"])
def test_the_chart_can_change_the_startup_probe_alone(path):
    sidecar = helm(f"clover.startupProbePath={path}")(DEPLOY).sidecar
    paths = {probe: sidecar[probe]["httpGet"]["path"] for probe in PROBES}
    assert paths == PROBES | {"startupProbe": path}


SECRET = {"kind": "kubernetes", "secret_name": "clover-sidecar-grants"}
POSTGRES = {"kind": "postgres", "url": "postgres://app@db/shop"}


@pytest.mark.parametrize(
    ("old", "new"),
    [(SECRET, POSTGRES), (POSTGRES, SECRET), (SECRET, SECRET | {"secret_name": "other"})],
)
def test_the_chart_copies_the_grants_before_the_sidecar_starts(old, new, tmp_path):
    r = helm(
        *(f"clover.copyFrom.{key}={value}" for key, value in old.items()),
        *(f"clover.config.store.{key}={value}" for key, value in new.items()),
    )(DEPLOY)
    fits_the_api_schemas(r)
    is_restricted(r)
    copy = named("clover-sidecar-copy", r.pod["initContainers"])
    assert r.pod["initContainers"] == [copy, r.sidecar] and "restartPolicy" not in copy
    assert copy["volumeMounts"] == r.sidecar["volumeMounts"]

    r.mounted_at(TOKEN_DIRECTORY)
    (rule,) = r.all("Role")[0]["rules"]
    secrets = {store["secret_name"] for store in [old, new] if "secret_name" in store}
    assert set(rule["resourceNames"]) == secrets

    files = r.all("ConfigMap")[0]["data"]
    for key in ["app-secret", "store-key"]:
        (tmp_path / key).write_text("0123456789abcdef" * 2)
    assert copy["args"][0] == "copy"
    flags = dict(arg.split("=") for arg in copy["args"][1:])
    for flag, store in [("--config", old), ("--to", new)]:
        file = Path(flags[flag])
        assert "projected" in r.mounted_at(file.parent)
        assert yaml.safe_load(files[file.name])["store"] == store | {"key_file": "store-key"}
        (tmp_path / file.name).write_text(files[file.name])
        output(BINARY, "check", "--config", tmp_path / file.name, env={})


def test_the_charts_and_the_image_have_the_crates_version():
    version = tomllib.loads((DEPLOY.parent / "Cargo.toml").read_text())["package"]["version"]
    chart = yaml.safe_load((DEPLOY / "helm/clover-sidecar/Chart.yaml").read_text())
    assert (chart["version"], chart["appVersion"]) == (version, version)
    assert f"/clover-sidecar:{version}\n" in (DEPLOY / "kustomize/pod/pod.yaml").read_text()
