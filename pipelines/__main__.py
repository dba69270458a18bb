import sys

from neardistinct.pipelines.cli import main

sys.exit(main())
