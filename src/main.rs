fn main() -> std::process::ExitCode {
    clover_sidecar::main()
}
