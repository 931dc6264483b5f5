"""`python -m jlstream`."""

import sys

from jlstream.cli import main

sys.exit(main())
