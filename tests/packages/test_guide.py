"""The rehearsal in docs/guides/try.md prints what the guide shows, with the npm package."""

import re
from textwrap import dedent

from harness import NPM_PACKAGE, ROOT, output, running, tool, user_env

END = "-- end of a command --"


def transcript():
    """Returns each command of the rehearsal, with the output that is shown below it."""
    text = (ROOT / "docs/guides/try.md").read_text().partition("## Rehearse a move")[2]
    blocks = "".join(map(dedent, re.findall(r"```console\n(.*?) *```", text, re.DOTALL)))
    return [step.split("\n", 1) for step in re.split(r"^\$ ", blocks, flags=re.MULTILINE)[1:]]


def test_a_merchant_moves_to_the_sidecar_and_back(tmp_path):
    env = user_env(tmp_path)
    for name in ["curl", "cut", "grep", "mv", "openssl", "sleep"]:
        (tmp_path / "programs" / name).symlink_to(tool(name))
    output("npm", "install", "--offline", NPM_PACKAGE, env=env, cwd=tmp_path)
    env["PATH"] += f":{tmp_path}/node_modules/.bin"

    steps = transcript()
    script = "".join(f"{command}\necho '{END}'\n" for command, _ in steps)
    with running(["sh", "-ec", f"{{ {script} }} > printed"], env, cwd=tmp_path) as shell:
        assert shell.wait(timeout=120) == 0, (tmp_path / "printed").read_text()

    printed = (tmp_path / "printed").read_text().split(END)[:-1]
    assert sum(bool(shown) for _, shown in steps) > 4
    for (command, shown), got in zip(steps, printed, strict=True):
        pattern = ".*".join(map(re.escape, shown.strip().split("…")))
        assert re.match(pattern, got.strip(), re.DOTALL), command
