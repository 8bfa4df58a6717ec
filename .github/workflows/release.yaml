# Publishes a release from a tag such as v1.2.3, which must match Cargo.toml and the chart. It has
# never run. The logic is in deploy/release/, where it can be tried without GitHub.
#
# It builds for x86-64 and arm64, on Linux and macOS, and publishes:
#   to the GitHub release          every package, SHA256SUMS, and the source of the linked glibc
#   to PyPI and npm                four wheels; the launcher and four binaries
#   to ghcr.io/OWNER/REPOSITORY    the image, made from the two Linux archives
#   to oci://ghcr.io/OWNER/charts  the chart
#
# It stores no token, so the first release needs these steps:
#   1. Create an environment named `release` in the repository, and turn on private vulnerability
#      reporting, which SECURITY.md relies on.
#   2. On PyPI, add this file and that environment as a pending trusted publisher of clover-sidecar.
#   3. Push the tag. The npm job fails, because npm's trusted publishing cannot create a package.
#      Publish the five .tgz files with `npm publish`, the launcher last, and add the same trusted
#      publisher to each.
#   4. Make the image and the chart public in GitHub's package settings.
name: release

on:
  push:
    tags: ["v[0-9]+.[0-9]+.[0-9]+"]

permissions:
  contents: read

jobs:
  build:
    strategy:
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm, macos-15-intel, macos-15]
    runs-on: ${{ matrix.runner }}
    env:
      RELEASE_REPOSITORY: ${{ github.server_url }}/${{ github.repository }}
      RUSTUP_TOOLCHAIN: "1.95"
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - run: deploy/release/publish check
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal --component llvm-tools
      - name: Link the newest glibc, whose source the archive still has
        if: runner.os == 'Linux'
        run: sudo apt-get update && sudo apt-get install --yes libc6-dev
      - run: deploy/release/build
      - run: deploy/release/publish collect
      - uses: actions/upload-artifact@v6
        with:
          name: ${{ matrix.runner }}
          path: target/publish
          if-no-files-found: error

  # The other jobs wait for this one, because the packages' notices point to the sources that it offers.
  github:
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/download-artifact@v7
        with:
          path: target/publish
          merge-multiple: true
      - run: deploy/release/publish github
        env:
          GH_TOKEN: ${{ github.token }}

  pypi:
    needs: github
    runs-on: ubuntu-24.04
    environment: release
    permissions:
      id-token: write
    steps:
      - uses: actions/download-artifact@v7
        with:
          path: target/publish
          merge-multiple: true
      - uses: pypa/gh-action-pypi-publish@release/v1
        with:
          packages-dir: target/publish/pypi
          skip-existing: true

  npm:
    needs: github
    runs-on: ubuntu-24.04
    environment: release
    permissions:
      contents: read
      id-token: write
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/download-artifact@v7
        with:
          path: target/publish
          merge-multiple: true
      # Trusted publishing needs npm 11.5.1, which Node 22 does not have.
      - uses: actions/setup-node@v6
        with:
          node-version: 24
          registry-url: https://registry.npmjs.org
          package-manager-cache: false
      - run: deploy/release/publish npm

  image-and-chart:
    needs: github
    runs-on: ubuntu-24.04
    permissions:
      contents: read
      packages: write
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/download-artifact@v7
        with:
          path: target/publish
          merge-multiple: true
      - run: deploy/release/publish image && deploy/release/publish chart
        env:
          GH_TOKEN: ${{ github.token }}
