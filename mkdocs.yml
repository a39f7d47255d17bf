site_name: ift-torch
site_description: Item-focussed trees for differential item functioning
site_dir: output/site
strict: true
use_directory_urls: false # so that the site also opens from a folder, without a server

theme:
  name: material
  font: false # They would be fetched from the network.
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight

extra_css: [site/manual.css]
extra:
  polyfills: [site/iframe-worker.js] # With the plugin "offline", search then works from a folder.

# This adds the README, CONTRIBUTING.md, the notebooks, and the docstrings in the Python reference.
hooks: [scripts/site_pages.py]

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)' # so that "review" finds ift.review(...)
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              warn_missing_types: false
            extensions: [scripts/site_pages.py:WithoutArgumentTypes]
            force_inspection: true # so that a default shows as its value
            heading_level: 3
            members_order: source
            merge_init_into_class: false
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: index.md
  - Review a test:
      - Run a review: review.md
      - example.md
      - score.md
      - By country, form or year: groups.md
  - consequences.md
  - contrasts.md
  - files.md
  - Research:
      - research.md
      - reproduction.md
  - Notebooks: [] # The hook lists them.
  - Reference:
      - results.md
      - command-line.md
      - python.md
      - from-r.md
      - method.md
      - evidence.md
      - performance.md
      - glossary.md
      - upgrading.md
  - For contributors:
      - contributing.md
      - architecture.md
      - draws.md
