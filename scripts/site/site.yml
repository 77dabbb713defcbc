# Zensical's settings, in the format of MkDocs. build.py fills in ROOT and adds the generated pages.
site_name: tensorparse
use_directory_urls: false  # so that the built site also opens from disk

theme:
  font: false  # web fonts would be fetched from elsewhere
  features: [navigation.sections, content.code.copy, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: lucide/sun, name: Switch to the dark theme}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: lucide/moon, name: Switch to the light theme}
extra_css: [site.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: ['ROOT']
          options:
            docstring_style: google
            extensions: [griffe_sphinx, 'ROOT/scripts/site/doctests.py']
            filters: ["!^_[^_]"]
            group_by_category: false
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false  # most are internal; build.py names the public ones
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - concepts.md
  - Parsing:
      - distributions.md
      - gpu.md
      - grammars.md
      - parser.md
      - pictures.md
      - extending.md
  - Learning and translating:
      - alignment.md
      - estimation.md
      - translation.md
      - neural.md
      - syntactic.md
      - gaps.md
      - language-models.md
      - scoring.md
  - Commands and files:
      - parse.md
      - translate.md
      - formats.md
  - Notebooks:
      - notebooks/tour.md
      - notebooks/gradient.md
      - notebooks/translation.md
  - Reference:
      - All names: reference.md
  - Moving here:
      - from-torch-struct.md
      - from-cdec.md
  - The project:
      - limits.md
      - benchmarks.md
      - paper.md
      - architecture.md
