site_name: callout-gym
site_description: Whom should an ad exchange call?
strict: true
use_directory_urls: false  # so that the built pages also open from disk

theme:
  name: readthedocs
  highlightjs: false  # it would come from the network

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - pymdownx.snippets: {check_paths: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., agents]
          options:
            docstring_style: google
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list

nav:
  - Start:
      - index.md
      - For RL researchers: tutorial-rl.md
      - For auction researchers: tutorial-auctions.md
      - For exchange engineers: tutorial-exchange.md
      - Changelog: changelog.md
  - Logs and shapers:
      - logs.md
      - shaping.md
      - exports.md
      - production.md
      - trust.md
  - Policies and RL:
      - policies.md
      - evaluation.md
      - training.md
      - rl-tools.md
      - benchmark.md
      - paper.md
  - Reference:
      - environment.md
      - markets.md
      - log-formats.md
      - shaper-spec.md
      - api.md
      - glossary.md
      - development.md
  - Figures:
      - results.md
