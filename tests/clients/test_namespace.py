"""No client can reach Clover from here, whatever its defaults."""

import json

from harness import output


def test_there_is_only_loopback():
    assert [link["ifname"] for link in json.loads(output(["ip", "-json", "link"]))] == ["lo"]
    for family in ("-4", "-6"):
        routes = json.loads(output(["ip", "-json", family, "route", "show", "table", "all"]))
        assert {route["dev"] for route in routes} <= {"lo"}
