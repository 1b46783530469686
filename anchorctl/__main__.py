import sys

from anchorctl.cli import main

sys.exit(main())
