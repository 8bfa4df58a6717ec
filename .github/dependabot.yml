# A new version waits a week, within which most malicious ones are withdrawn. Security updates do not wait.
version: 2

updates:
  # The fuzz targets' lock file holds the sidecar's dependencies too, so the two change together.
  - package-ecosystem: cargo
    directories: [/, /tests/fuzz]
    schedule: {interval: weekly}
    cooldown: {default-days: 7}
    groups:
      crates: {patterns: ["*"], update-types: [minor, patch]}

  - package-ecosystem: github-actions
    directory: /
    schedule: {interval: monthly}
    cooldown: {default-days: 7}
    groups:
      actions: {patterns: ["*"]}

  # These two are the tests' tools and the examples' libraries. The published packages have no dependency from either registry.
  - package-ecosystem: pip
    directories: [/examples/python, /tests, /tests/clients, /tests/deploy, /tests/packages]
    schedule: {interval: monthly}
    cooldown: {default-days: 7}
    groups:
      python-tools: {patterns: ["*"]}

  - package-ecosystem: npm
    directories: [/examples/node, /tests, /tests/clients, /tests/examples, /tests/packages]
    schedule: {interval: monthly}
    cooldown: {default-days: 7}
    groups:
      node-tools: {patterns: ["*"]}
