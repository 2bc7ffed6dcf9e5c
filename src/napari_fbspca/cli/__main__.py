from napari_fbspca.cli import main

raise SystemExit(main())
