site_name: hde-jax
site_description: Global optimisation by differential evolution, in JAX
use_directory_urls: false # so that the pages also open from files

theme:
  name: material
  font: false # the site loads nothing from other hosts
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

nav:
  - Start here:
      - Tutorial: index.md
      - Tasks, stopping and compiling: guide.md
      - Pitfalls of JAX: pitfalls.md
      - Coming from SciPy: from-scipy.md
  - Tasks:
      - guide/parameters.md
      - guide/constraints.md
      - guide/fitting.md
      - guide/simulators.md
      - guide/pareto.md
      - guide/noise.md
      - guide/long-runs.md
      - guide/precision.md
      - guide/derivatives.md
      - guide/studies.md
      - guide/own-algorithm.md
      - guide/command-line.md
      - guide/optuna.md
      - scaling.md
  - Measurements:
      - choosing.md
      - benchmarks.md
      - paper.md
  - Reference:
      - Overview: reference/index.md
      - reference/optimising.md
      - reference/objectives.md
      - reference/fitting.md
      - reference/algorithms.md
      - reference/own-algorithm.md
      - reference/studies.md
      - reference/problems.md
      - reference/plots.md
      - reference/interfaces.md
      - repository/CHANGELOG.md
  - For contributors:
      - repository/CONTRIBUTING.md
      - architecture.md
      - file-formats.md
      - study-files.md

not_in_nav: /repository/
exclude_docs: |
  /*.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/site_hooks.py]
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site_hooks.py]
            docstring_section_style: list
            line_length: 80
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
