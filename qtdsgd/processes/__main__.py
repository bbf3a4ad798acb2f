"""One of the processes that `launching.launch` starts."""

import sys
from pathlib import Path

from qtdsgd.processes.launching import member

member(Path(sys.argv[1]), int(sys.argv[2]))
