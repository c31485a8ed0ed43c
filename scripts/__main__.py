import sys

from safe_acrobot.scripts.cli import main

if __name__ == "__main__":  # an env's worker process imports this too
    sys.exit(main())
