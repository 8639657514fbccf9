"""This runs the command as `python -m jaxspc`."""

from jaxspc.cli import main

raise SystemExit(main())
