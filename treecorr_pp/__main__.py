"""``python -m treecorr_pp`` is the treecorr-pp command."""

from ._cli.main import main

raise SystemExit(main())
