from npivkit.cli import main

raise SystemExit(main())
