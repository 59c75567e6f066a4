"""This lets `python -m ttdjax` run the command line."""

from ttdjax.cli.app import main

if __name__ == "__main__":
    raise SystemExit(main())
