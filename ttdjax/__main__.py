"""The entry point of `python -m ttdjax`, which runs the command line."""

from ttdjax.cli.app import main

if __name__ == "__main__":
    raise SystemExit(main())
