"""``python -m goafem_dolfinx`` is the ``goafem`` command."""

import sys

from goafem_dolfinx.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
