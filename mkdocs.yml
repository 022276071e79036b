site_name: bayesfanova
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - choosing.md
  - formulas.md
  - input.md
  - preparing.md
  - results.md
  - studies.md
  - Course: []  # filled from notebooks/ by the hook
  - Methods:
      - methods/matrix-normal.md
      - methods/factors.md
      - methods/grove.md
      - methods/wfmm.md
      - methods/robust.md
      - methods/processes.md
  - validation.md
  - comparison.md
  - pymc.md
  - scale.md
  - saved-fits.md
  - benchmarks.md
  - published.md
  - peers.md
  - api.md
  - architecture.md
hooks: [notebooks/to_site.py]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/plain]  # written by `make lint`
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warnings: false}
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
