import sys

from safe_acrobot.scripts.cli import main

sys.exit(main())
