from fpcloak.cli import main

raise SystemExit(main())
