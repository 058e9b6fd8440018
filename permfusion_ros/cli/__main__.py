"""What the `permfusion` executable runs. It imports little, so as to catch Ctrl-C early."""

import signal
import sys


def main() -> int:
    """Holds the signals back until the command can handle them."""
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGINT, signal.SIGTERM))
    from permfusion_ros.cli import main as command

    return command.main()


if __name__ == "__main__":
    sys.exit(main())
