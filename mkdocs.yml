# scripts/docs builds this site. It must load nothing from another host, so it names no web font
# and no repository.
site_name: torchmv
site_description: McKean–Vlasov equations and interacting particle systems in PyTorch
use_directory_urls: false
watch: [torchmv, README.md, CONTRIBUTING.md]

theme:
  name: material
  font: false
  icon:
    logo: material/scatter-plot
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Switch to dark colours}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Switch to light colours}
extra_css: [assets/site.css]

# The strict build fails on each of these.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - scripts/site_hooks/mathematics.py
  - scripts/site_hooks/repository.py

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # Headings get the anchors that GitHub gives them.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search:
      # A dot separates words too, so that "solve" finds "torchmv.solve".
      separator: '[\s\-–,:=\[\]()"/]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/site_hooks/docstrings.py]
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            group_by_category: false
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

nav:
  - Start:
      - Getting started: index.md
      - About torchmv: overview.md
      - contributing.md
  - Gallery:
      - Overview: gallery/index.md
      - gallery/neurons.md
      - gallery/finance.md
      - gallery/swarms.md
      - gallery/sampling.md
      - gallery/filtering.md
      - gallery/plasma.md
      - gallery/machine-learning.md
  - How-to:
      - Run and inspect:
          - choosing.md
          - plots.md
          - studies.md
          - multilevel.md
          - gradients.md
          - command.md
          - files.md
          - long-runs.md
          - distributed.md
      - Recipes:
          - recipes/numpy-loop.md
          - recipes/tagged-particle.md
          - recipes/correlated-noise.md
          - recipes/reversed-time.md
          - recipes/likelihood.md
          - recipes/mean-field-game.md
      - Examples:
          - examples/torchsde.md
          - examples/training-loop.md
          - examples/calibration.md
          - examples/control.md
      - Extend:
          - own-scheme.md
          - hooks.md
  - Explanation:
      - Models:
          - measure.md
          - populations.md
          - kernels.md
          - domains.md
          - events.md
          - time.md
          - forms.md
      - Methods:
          - schemes.md
          - noise.md
          - guarantees.md
      - Evidence:
          - paper.md
          - performance.md
          - platforms.md
  - Reference:
      - api.md
      - models.md
      - Classes and functions:
          - reference/equations.md
          - reference/measure.md
          - reference/kernels.md
          - reference/schemes.md
          - reference/events.md
          - reference/noise.md
          - reference/solve.md
          - reference/studies.md
          - reference/models.md
          - reference/initial.md
          - reference/errors.md
