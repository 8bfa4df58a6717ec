from collections.abc import Iterator

import pytest

from programs import BINARY, free_addresses, loopback_settings, serving


@pytest.fixture(scope="session")
def admin_url(tmp_path_factory: pytest.TempPathFactory) -> Iterator[str]:
    """The admin listener of a sidecar that has just started, with no merchant."""
    env = loopback_settings(clover=free_addresses(1)[0])
    env["TMPDIR"] = str(tmp_path_factory.mktemp("sidecar"))
    address = env["CLOVER_SIDECAR_ADMIN_LISTEN"]
    with serving([BINARY, "run"], env, address):
        yield f"http://{address}"
