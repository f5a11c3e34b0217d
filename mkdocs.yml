site_name: statespace
site_description: Probabilistic modelling in JAX
site_dir: site
strict: true
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/

hooks: [docs/reference.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: {primary: blue grey}
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy, search.highlight]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search:
      separator: '[\s\-.,:()\[\]"]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 90
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false, warn_missing_types: false}
            show_labels: false

nav:
  - Start:
      - index.md
      - tutorial.md
      - migrating.md
  - Guide:
      - Models:
          - models.md
          - non-gaussian.md
          - regimes.md
          - mechanistic.md
          - panels.md
          - latent.md
          - jumps.md
      - Fitting and checking:
          - engines.md
          - checking.md
          - online.md
          - studies.md
          - grid.md
          - speed.md
  - Families and commands:
      - commands.md
      - files.md
      - timeseries.md
      - tracks.md
      - densities.md
      - flux.md
      - particles.md
      - diffusion.md
      - emulators.md
      - optimization.md
      - calibration.md
  - Reference:
      - By task:
          - reference/data.md
          - reference/models.md
          - reference/fitting.md
          - reference/states.md
          - reference/checking.md
          - reference/optimizers.md
          - reference/samplers.md
          - reference/filters.md
          - reference/online.md
          - reference/studies.md
          - reference/files.md
          - reference/examples.md
          - reference/errors.md
      - Families:
          - reference/timeseries.md
          - reference/mechanistic.md
          - reference/trajectory.md
          - reference/density.md
          - reference/flux.md
          - reference/particles.md
          - reference/diffusion.md
          - reference/emulator.md
  - Extending:
      - architecture.md
      - reference/protocols.md
      - reference/tools.md
      - contributing.md
