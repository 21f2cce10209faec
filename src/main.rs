fn main() -> std::process::ExitCode {
    radiam::cli::main()
}
