import sys

from flowbo.cli import main

sys.exit(main())
