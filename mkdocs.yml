site_name: gprisk
site_description: The distribution of a failure risk from a few simulator runs
site_dir: build/site
use_directory_urls: false  # so that the pages open from the disk too

theme:
  name: readthedocs
  highlightjs: false  # it would be loaded from another site; Pygments colours the code instead
  navigation_depth: 3
extra_css: [site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:  # Args may list what a function takes as **options
              warn_missing_types: false
              warn_unknown_params: false
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: index.md
  - Installing: installing.md
  - Tutorial: tutorial.md
  - Estimate a risk:
      - python.md
      - trust.md
      - rare-events.md
      - corners.md
      - groups.md
  - Choose the runs:
      - simulator.md
      - studies.md
      - campaigns.md
      - coarse-and-fine.md
  - Act on the result:
      - drivers.md
      - curves.md
      - design.md
      - decisions.md
  - Hard simulators:
      - responses.md
      - noise.md
      - many-inputs.md
      - large-tables.md
  - Other tools and machines:
      - models.md
      - moving.md
      - scale.md
  - Reference:
      - study-file.md
      - tables.md
      - command-line.md
      - api.md
  - Background:
      - methods.md
      - benchmarks.md
      - papers.md
      - architecture.md
