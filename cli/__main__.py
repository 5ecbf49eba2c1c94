"""`python -m dr_engine.cli` is the `dr-engine` command."""

from dr_engine.cli.app import main

main()
