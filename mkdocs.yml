site_name: bayesfanova
theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy]
extra_css: [style.css]
exclude_docs: refresh.py
markdown_extensions:
  - def_list
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
nav:
  - Getting started:
      - Home: index.md
      - tutorial.md
      - choosing.md
      - glossary.md
  - Guides:
      - Recipes:
          - recipes/two-groups.md
          - recipes/paired.md
          - recipes/trials.md
          - recipes/covariate.md
          - recipes/curve-covariate.md
          - recipes/interaction.md
          - recipes/one-sample.md
          - recipes/norm.md
          - recipes/onset.md
          - recipes/reliability.md
          - recipes/variability.md
          - recipes/correlation.md
          - recipes/prediction.md
          - recipes/sparse.md
          - recipes/images.md
          - recipes/counts.md
          - recipes/planning.md
          - recipes/warnings.md
          - recipes/paper.md
      - Data and results:
          - input.md
          - preparing.md
          - formulas.md
          - results.md
          - figures.md
      - Going further:
          - priors.md
          - validation.md
          - comparison.md
          - pymc.md
      - Course: []  # filled from notebooks/ by the hook
  - Methods:
      - methods/matrix-normal.md
      - methods/factors.md
      - methods/variation.md
      - methods/prediction.md
      - methods/images.md
      - methods/counts.md
      - methods/grove.md
      - methods/wfmm.md
      - methods/robust.md
      - methods/processes.md
  - Reference:
      - api.md
      - report.md
      - scale.md
      - saved-fits.md
      - benchmarks.md
      - published.md
      - peers.md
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
            filters: ["!^_", "!^(flat|derived|among|flagged|flagged_regions|priority|equivalent|channel_name|outline|draw|internals|known)$"]
            heading_level: 3
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
