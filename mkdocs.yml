site_name: ift-torch
site_description: Item-focussed trees for differential item functioning
site_dir: output/site
strict: true
use_directory_urls: false # so that the site also opens from a folder, without a server

theme:
  name: readthedocs
  highlightjs: false # It would be fetched from the network.

# This adds the pages that are not in docs/: the README, CONTRIBUTING.md and the API reference.
hooks: [scripts/site_pages.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
            force_inspection: true # so that a default shows as its value
            heading_level: 2
            members_order: source
            merge_init_into_class: false
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]

markdown_extensions:
  - admonition
  - tables
  - toc:
      permalink: true

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: index.md
      - review.md
      - consequences.md
      - example.md
      - glossary.md
      - from-r.md
  - Your data:
      - input.md
      - files.md
      - data.md
  - Analyses:
      - screening.md
      - score.md
      - contrasts.md
      - groups.md
      - results.md
  - Research:
      - split-test.md
      - research.md
      - simulation.md
  - Reference:
      - command-line.md
      - python.md
      - api.md
      - method.md
      - draws.md
      - reproduction.md
      - performance.md
  - Developing:
      - contributing.md
      - architecture.md
