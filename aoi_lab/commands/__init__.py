"""One module a subcommand, each with `Options` and `run(options, output)`, which returns JSON."""
