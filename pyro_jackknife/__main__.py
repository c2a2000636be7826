"""`python -m pyro_jackknife` is the command line."""

from .cli import main

raise SystemExit(main())
