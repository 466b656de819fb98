import sys

from ilap_torch.cli import main

sys.exit(main())
