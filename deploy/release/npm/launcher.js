#!/usr/bin/env node
// The `clover-sidecar` command of the npm package. It finds this platform's binary and runs it, so
// that signals and the exit code behave as if there were no launcher.
"use strict";

const { spawn } = require("node:child_process");
const fs = require("node:fs");
const os = require("node:os");
const path = require("node:path");
const tty = require("node:tty");

// These cannot be caught, tell of this process's own faults, pipes and children, or are second names.
const NOT_FORWARDED = /^SIG(KILL|STOP|SEGV|BUS|ILL|FPE|TRAP|SYS|PIPE|CHLD|IOT|POLL|UNUSED)$/;
// A package that is not published holds its binaries here. A published one has no such folder.
const BINARIES = path.join(__dirname, "binaries");
const SUPPORTED = ["darwin-arm64", "darwin-x64", "linux-arm64", "linux-x64"];

function main() {
  const binary = findBinary();
  const args = process.argv.slice(2);
  if (args.some((arg) => arg.startsWith("--env-file"))) {
    restoreVariables();
  }
  // Node has had execve since 22.15. The binary takes this process's place, so there is nothing to
  // pass on and nobody to leave behind. But Node closes systemd's sockets then.
  const sockets = Number(process.env.LISTEN_PID) === process.pid ? Number(process.env.LISTEN_FDS) : 0;
  if (process.execve && !sockets) {
    // An inherited value would name some other launcher.
    delete process.env.CLOVER_SIDECAR_LAUNCHER_PID;
    process.execve(binary, [binary, ...args], process.env);
  } else {
    runAsChild(binary, args, sockets);
  }
}

/** @returns {string} The path of a file that may be executed. */
function findBinary() {
  const platform = `${process.platform}-${process.arch}`;
  const holdsBinaries = fs.existsSync(BINARIES);
  const held = holdsBinaries ? fs.readdirSync(BINARIES).sort() : SUPPORTED;
  if (!held.includes(platform)) {
    fail(`this package has no binary for ${platform}, only for ${held.join(", ")}. ${advice(platform)}`);
  }
  const binary = holdsBinaries ? path.join(BINARIES, platform, "clover-sidecar") : findDependency(platform);
  // Node aborts when execve fails, so the likely cause is ruled out first.
  try {
    fs.accessSync(binary, fs.constants.X_OK);
  } catch {
    fail(`${binary} may not be executed. Install it again, on a file system that allows programs.`);
  }
  return binary;
}

/**
 * @param {string} platform One that has no binary here.
 * @returns {string}
 */
function advice(platform) {
  if (SUPPORTED.includes(platform)) {
    return (
      "To add one, run `deploy/release/build release /your/app/vendor/clover*.tgz` on this " +
      "machine, in a checkout of the same version, and install the package that it makes."
    );
  }
  return process.platform === "win32"
    ? "On Windows, run it in WSL or use the container image."
    : "Use the container image, or build it with `cargo install --locked --path .`.";
}

/**
 * @param {string} platform
 * @returns {string} The path of the binary in that platform's published package.
 */
function findDependency(platform) {
  const name = `clover-sidecar-${platform}`;
  try {
    return require.resolve(`${name}/clover-sidecar`);
  } catch {
    fail(
      `the package ${name}, which holds the binary, is not installed.\n` +
        "It is an optional dependency, so install without --omit=optional or --no-optional, and do " +
        "not copy node_modules from another platform.",
    );
  }
}

/**
 * Puts back the variables that this process was started with.
 *
 * Node reads the file of an `--env-file` even after the script's name, and obeys its NODE_OPTIONS.
 * A module that those preload, such as dotenv's, may then have copied the file into process.env,
 * from where it would reach the application.
 */
function restoreVariables() {
  try {
    const block = fs.readFileSync("/proc/self/environ", "utf8");
    const variables = [...block.matchAll(/([^=\0]+)=([^\0]*)/g)];
    process.env = Object.fromEntries(variables.map(([, name, value]) => [name, value]));
  } catch {
    // Only Linux has this file.
  }
}

/**
 * Runs the binary as a child, and ends when it does.
 *
 * Two cases need the binary's help. If the launcher is killed, the binary sees that the parent
 * named in CLOVER_SIDECAR_LAUNCHER_PID is gone, and stops. A terminal sends Ctrl-C to both
 * processes, so the binary gets it twice, and counts that as once.
 *
 * @param {string} binary
 * @param {string[]} args
 * @param {number} sockets How many descriptors follow the standard three.
 */
function runAsChild(binary, args, sockets) {
  const signals = /** @type {NodeJS.Signals[]} */ (Object.keys(os.constants.signals));
  // A terminal's Ctrl-Z must stop this process too, or the shell would go on waiting for it.
  const isLeftAlone = (/** @type {string} */ signal) =>
    NOT_FORWARDED.test(signal) || (signal === "SIGTSTP" && [0, 1, 2].some(tty.isatty));
  // The handlers come first, so that no signal can end the launcher once there is a child.
  for (const signal of signals.filter((signal) => !isLeftAlone(signal))) {
    process.on(signal, () => child.kill(signal));
  }
  const env = { ...process.env, CLOVER_SIDECAR_LAUNCHER_PID: String(process.pid) };
  blankSecrets();
  const stdio = [0, 1, 2, ...Array.from({ length: sockets }, (_, index) => 3 + index)];
  const child = spawn(binary, args, { env, stdio });
  child.on("error", (error) => fail(`cannot run ${binary}: ${error.message}`));
  child.on("exit", (code, signal) => {
    // A shell leaves its loop only if its child has died of Ctrl-C.
    if (signal === "SIGINT") {
      process.removeAllListeners(signal).kill(process.pid, signal);
    }
    process.exit(signal ? 128 + os.constants.signals[signal] : code);
  });
}

/**
 * Overwrites this process's variables where Linux shows them to the application, which runs as the
 * same user. A setting may refer to any of them for its secret. The binary does the same for its own.
 */
function blankSecrets() {
  try {
    // The block's address is the 50th field. The second is a name, which may hold any character.
    const stat = fs.readFileSync("/proc/self/stat", "latin1");
    const start = Number(stat.slice(stat.lastIndexOf(") ") + 2).split(" ")[50 - 3]);
    const block = fs.readFileSync("/proc/self/environ", "latin1");
    const blanked = block.replace(/([^=\0]+=)([^\0]*)/g, (_, name, value) =>
      name.padEnd(name.length + value.length, "\0"),
    );
    const memory = fs.openSync("/proc/self/mem", "r+");
    fs.writeSync(memory, blanked, start, "latin1");
    fs.closeSync(memory);
  } catch {
    // Only Linux has these files.
  }
}

/**
 * @param {string} message
 * @returns {never}
 */
function fail(message) {
  fs.writeSync(2, `clover-sidecar: ${message}\n`);
  process.exit(1);
}

main();
