from hde_jax.cli import main

raise SystemExit(main())
