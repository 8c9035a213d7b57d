site_name: performability
strict: true
use_directory_urls: false  # so that the site opens from a folder too
theme:
  name: readthedocs
  highlightjs: false  # which would load from another host
markdown_extensions:
  - toc:
      permalink: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false  # it cannot see the fields of attrs classes
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: false
            show_bases: false
            show_source: false
            show_root_toc_entry: false
nav:
  - README.md
  - Start with a table:
      - tutorials/from-a-table.md
      - tutorials/from-a-log.md
      - guides/fitting.md
      - guides/plants.md
      - guides/calendars.md
      - guides/lifetimes.md
  - Forecast:
      - guides/whole-plants.md
      - guides/choosing.md
      - guides/simulation.md
      - guides/sweeps.md
  - Report:
      - guides/reports.md
      - guides/results.md
  - The hierarchy:
      - tutorials/first-plant.md
      - tutorials/design-study.md
      - guides/service-levels.md
      - guides/processing-noise.md
      - guides/queueing-networks.md
      - guides/shops.md
      - guides/petri-nets.md
      - guides/hedging-queue.md
      - guides/lines.md
      - guides/multi-state.md
      - guides/levels.md
      - guides/writing-a-submodel.md
  - Reference:
      - reference/command.md
      - reference/plant-tables.md
      - reference/equipment-tables.md
      - reference/logs.md
      - reference/features.md
      - reference/analyses.md
      - reference/measures.md
      - reference/limits.md
      - reference/names.md
      - reference/hierarchy.md
      - reference/submodels.md
      - reference/glossary.md
  - Background:
      - background/architecture.md
      - background/numerics.md
      - background/simulation.md
      - guides/extending-the-simulator.md
      - background/validation.md
      - background/performance.md
