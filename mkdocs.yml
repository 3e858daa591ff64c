site_name: mmd-monitor
strict: true  # Any warning fails the build.
use_directory_urls: false  # The site then opens from a folder, without a server.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false  # Web fonts would be fetched from another host.
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks.py:ListOptions]
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - ECG: tutorials/ecg.md
      - A table: tutorials/table.md
      - Photographs: tutorials/photographs.md
  - Your data:
      - data.md
      - recordings.md
      - photographs.md
      - custom.md
  - Results:
      - verdict.md
      - findings.md
      - ranking.md
      - html.md
      - command.md
  - Training:
      - monitor.md
      - failures.md
      - stopping.md
      - lightning.md
      - long-runs.md
      - recipes.md
      - example.md
  - Reference:
      - faq.md
      - glossary.md
      - api.md
      - method.md
      - development.md
      - CHANGELOG.md
  - Measurements:
      - faults.md
      - reliability.md
      - validation.md
      - performance.md
