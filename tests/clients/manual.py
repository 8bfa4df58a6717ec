"""The examples in the manual, so that tests run what readers copy."""

import re

from harness import REPOSITORY


def example(after: str, port: str, page: str = "using") -> str:
    """The first fenced block after these words, for a sidecar on this port."""
    text = (REPOSITORY / f"docs/{page}.md").read_text()
    block = re.search(r"```\w+\n(.*?)```", text[text.index(after) :], re.DOTALL)
    assert block
    return block[1].replace("4380", port)
